# @package _global_
# Where the quantile solver settles, against the step.
defaults:
  - shared/sweep
  - override /problem: gaussian
  - override /solver: quantile
  - override /step: constant

tracking: {experiment: paper-bias}
problem: {blocks: 2, correlation: 0.3}
iterations: 120  # at τ = 0.1 it takes 105 to reach 1e-10
diagnostics: 10
hydra:
  sweeper:
    params:
      step.tau: 0.1,0.2,0.4,0.8
