# @package _global_
# Stochastic WPCG against the rows in a minibatch.
defaults:
  - shared/sweep
  - override /problem: pima
  - override /solver: quantile
  - override /step: constant

tracking: {experiment: paper-stochastic}
problem: {test_size: 0}
step: {tau: 0.002}
iterations: 180
diagnostics: 4
hydra:
  sweeper:
    params:
      problem.batch_size: 16,64,256
      seed: range(3)
