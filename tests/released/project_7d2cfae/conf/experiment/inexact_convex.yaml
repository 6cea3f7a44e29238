# @package _global_
# Errors injected into each step, without quadratic growth.
defaults:
  - shared/sweep
  - override /problem: flat
  - override /solver: quantile
  - override /step: constant

tracking: {experiment: paper-inexact_convex}
step: {tau: 0.2}
iterations: 200
diagnostics: 0
hydra:
  sweeper:
    params:
      inexact: >-
        {size:0},{size:0.3,rate:0.9},{size:0.3,decay:polynomial,rate:0.25},
        {size:0.3,decay:polynomial,rate:0.5},{size:0.3,decay:polynomial,rate:2}
