# @package _global_
# Figures 2 and 3: the simulated logistic regression, by function approximation.
defaults:
  - shared/sweep
  - override /problem: logistic
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-logistic}
problem: {init_sd: 1.0}
step: {tau: 0.025}
iterations: 60
hydra:
  sweeper:
    params:
      seed: range(2)
