"""Densities on uniform lattices: where to put a lattice, how to change it, and how to fill it."""
