# @package _global_
# Where our faster function approximation settles, against the step.
defaults:
  - bias
  - override /solver: neural

tracking: {experiment: paper-bias_neural}
iterations: 80
