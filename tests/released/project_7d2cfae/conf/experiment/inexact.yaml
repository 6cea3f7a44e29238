# @package _global_
# Errors injected into each step, under quadratic growth.
defaults:
  - shared/sweep
  - override /problem: gaussian
  - override /solver: quantile
  - override /step: constant

tracking: {experiment: paper-inexact}
problem: {blocks: 3, correlation: 0.5, mean: [1, -1, 0]}
step: {tau: 0.25}
iterations: 200
diagnostics: 0
hydra:
  sweeper:
    params:
      inexact: >-
        {size:0},{size:1,rate:0.7},{size:1,rate:0.95},{size:1,decay:polynomial,rate:0.5},
        {size:1,decay:polynomial,rate:1},{size:1,decay:polynomial,rate:2}
