# @package _global_
# Figures 6 and 7: function approximation under a quartic term, from near and far.
defaults:
  - shared/sweep
  - shared/network
  - override /problem: species
  - override /solver: neural_paper
  - override /step: constant

tracking: {experiment: paper-quartic}
problem: {diffusion: entropy, quartic: 1.0}
iterations: 28
hydra:
  sweeper:
    params:
      problem.init_mean: 0,10
      step.tau: 0.02,0.03,0.04
