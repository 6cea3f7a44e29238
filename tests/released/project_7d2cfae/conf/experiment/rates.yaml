# @package _global_
# The parallel scheme's exponential rate. The steep V lets the random scheme's C3 fall below 1.
defaults:
  - shared/sweep
  - override /problem: gaussian
  - override /solver: quantile
  - override /step: theory

tracking: {experiment: paper-rates}
problem:
  precision: [[100, 50, 50, 50], [50, 100, 50, 50], [50, 50, 100, 50], [50, 50, 50, 100]]
  mean: [1, -1, 2, -2]
iterations: 40
hydra:
  sweeper:
    params:
      step.scale: 0.25,1
