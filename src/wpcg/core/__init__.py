"""The objective, its marginals, the schemes, the step rules and the one outer loop."""
