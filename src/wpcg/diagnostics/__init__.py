"""Measurements of an iterate or a result."""
