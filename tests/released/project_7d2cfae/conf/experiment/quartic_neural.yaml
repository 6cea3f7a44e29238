# @package _global_
# Figure 7 by our faster function approximation.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-quartic_neural}
problem: {diffusion: entropy, quartic: 1.0}
step: {tau: 0.02}
iterations: 28
diagnostics: 2
