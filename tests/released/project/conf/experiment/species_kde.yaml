# @package _global_
# The first case of figure 5 with the paper's kernel density estimate in the loss.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-species_kde}
solver: {density: kde}
step: {tau: 0.06}
iterations: 38
