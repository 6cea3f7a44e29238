"""Interacting species: their equilibria, a gallery, and their flows in time."""
