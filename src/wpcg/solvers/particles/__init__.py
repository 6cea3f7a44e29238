"""What the particle solvers share: starts, bounds and density estimates."""
