"""Bayesian regressions on a table."""
