"""Posteriors of a user's own log density or Pyro model."""
