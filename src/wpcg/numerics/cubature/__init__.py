"""Deterministic rules for averaging a function over a product of marginals."""
