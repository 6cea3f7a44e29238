# @package _global_
# Figures 8 and 9: the Pima table, by the paper's function approximation.
defaults:
  - shared/sweep
  - shared/network
  - override /problem: pima
  - override /solver: neural_paper
  - override /step: constant

tracking: {experiment: paper-pima}
problem: {init_sd: 1.0}
iterations: 40
hydra:
  sweeper:
    params:
      step.tau: 0.0025,0.005,0.01
