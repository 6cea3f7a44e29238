"""Hydra entry, run folders, MLflow and resume."""
