# @package _global_
# The random scheme's exponential rate, as a mean over seeds.
defaults:
  - rates
  - override /scheme: random

tracking: {experiment: paper-rates_random}
iterations: 12
hydra:
  sweeper:
    params:
      step.scale: 1,1000
      seed: range(5)
