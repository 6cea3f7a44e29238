# @package _global_
# Figure 3 by our faster function approximation.
defaults:
  - shared/sweep
  - override /problem: logistic
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-logistic_neural}
problem: {init_sd: 1.0}
step: {tau: 0.025}
iterations: 48
