"""A regression's V, and its averages over a product of marginals at a cost of O(n) a block."""
