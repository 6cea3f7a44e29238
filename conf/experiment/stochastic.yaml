# @package _global_
# Stochastic WPCG against the rows in a minibatch; null is plain WPCG.
defaults:
  - shared/sweep
  - override /problem: pima
  - override /solver: quantile
  - override /step: constant

tracking: {experiment: paper-stochastic}
problem: {test_size: 0}
step: {tau: 0.002}
iterations: 120
diagnostics: 2
hydra:
  sweeper:
    params:
      problem.batch_size: 16,64,256,null
      seed: range(3)
