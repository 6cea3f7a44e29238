"""The ``neural`` and ``kernel`` solvers: a proximal step as a search for a transport map."""
