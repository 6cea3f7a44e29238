"""Interacting species."""
