"""The outer loop: the iteration and its extensions, stopping, and the result."""
