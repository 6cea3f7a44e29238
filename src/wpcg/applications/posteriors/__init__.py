"""Posteriors of a log density or a Pyro model: ``model``, ``from_pyro`` and ``infer``."""
