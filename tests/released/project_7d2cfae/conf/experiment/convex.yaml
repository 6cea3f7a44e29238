# @package _global_
# The 1/k rate without quadratic growth, for the two deterministic schemes.
defaults:
  - shared/sweep
  - override /problem: flat
  - override /solver: quantile
  - override /step: theory

tracking: {experiment: paper-convex}
iterations: 150
diagnostics: 0
hydra:
  sweeper:
    params:
      scheme: parallel,sequential
