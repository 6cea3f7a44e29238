# @package _global_
# The sequential scheme's exponential rate, which holds at any step.
defaults:
  - rates
  - override /scheme: sequential

tracking: {experiment: paper-rates_sequential}
hydra:
  sweeper:
    params:
      step.scale: 0.25,1,1000
