# @package _global_
# The 1/k rate without quadratic growth, as a mean over the random scheme's seeds.
defaults:
  - shared/sweep
  - override /problem: flat
  - override /scheme: random
  - override /solver: quantile
  - override /step: theory

tracking: {experiment: paper-convex_random}
iterations: 150
diagnostics: 0
hydra:
  sweeper:
    params:
      seed: range(3)
