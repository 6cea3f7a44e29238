"""MLflow, which mirrors the run folders."""
