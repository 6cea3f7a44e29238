# @package _global_
# Test error on Pima over 100 splits, each solved to convergence.
defaults:
  - shared/sweep
  - override /problem: pima
  - override /solver: quantile

tracking: {experiment: paper-pima_splits}
tolerance: null
diagnostics: 0
hydra:
  sweeper:
    params:
      problem.split_seed: range(100)
