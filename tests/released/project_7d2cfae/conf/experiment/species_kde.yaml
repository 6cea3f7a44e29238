# @package _global_
# The same with a kernel density estimate in its loss, to tell that bias from the network's.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-species_kde}
solver: {density: kde}
step: {tau: 0.06}
iterations: 40
