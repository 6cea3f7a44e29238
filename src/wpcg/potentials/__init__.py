"""Potentials V, each able to average itself over a product of marginals."""
