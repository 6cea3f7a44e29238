"""What the solvers with particles share: starts, limits and density estimates."""
