# @package _global_
# Figure 8 by our faster function approximation.
defaults:
  - shared/sweep
  - override /problem: pima
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-pima_neural}
problem: {init_sd: 1.0}
step: {tau: 0.005}
iterations: 40
diagnostics: 2
