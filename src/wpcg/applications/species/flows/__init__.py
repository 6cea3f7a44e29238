"""The gradient flow of F in time."""
