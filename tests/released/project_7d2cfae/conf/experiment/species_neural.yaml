# @package _global_
# The first case of figure 5 by our faster function approximation.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-species_neural}
step: {tau: 0.06}
iterations: 40
