# @package _global_
# Figures 8 and 9: the Pima table, by function approximation.
defaults:
  - shared/sweep
  - override /problem: pima
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-pima}
problem: {init_sd: 1.0}
step: {tau: 0.0025}
iterations: 56
diagnostics: 2
