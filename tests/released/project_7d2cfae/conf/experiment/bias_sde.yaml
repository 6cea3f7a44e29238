# @package _global_
# Where the SDE settles, against the step. Many particles lower its floor.
defaults:
  - shared/sweep
  - override /problem: gaussian
  - override /solver: sde
  - override /step: constant

tracking: {experiment: paper-bias_sde}
problem: {blocks: 2, correlation: 0.3}
solver: {particles: 20000}
iterations: 80
diagnostics: 5
hydra:
  sweeper:
    params:
      step.tau: 0.1,0.2,0.4,0.8
      seed: range(3)
