# @package _global_
# Figures 6 and 7: function approximation under a quartic term, from near and far.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-quartic}
problem: {diffusion: entropy, quartic: 1.0}
step: {tau: 0.02}
iterations: 32
diagnostics: 2
hydra:
  sweeper:
    params:
      problem.init_mean: 0,10
      seed: range(2)
