# @package _global_
# Figures 2 and 3: the simulated logistic regression, by the paper's function approximation.
defaults:
  - shared/sweep
  - shared/network
  - override /problem: logistic
  - override /solver: neural_paper
  - override /step: constant

tracking: {experiment: paper-logistic}
problem: {init_sd: 1.0}
solver: {depth: 3}
iterations: 48
hydra:
  sweeper:
    params:
      step.tau: 0.025,0.05,0.1
