"""Generalised linear models, whose averages cost O(n) a block and need no sampling."""
