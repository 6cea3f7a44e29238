"""Proximal solvers: each does one step of one block, or of several at once."""
