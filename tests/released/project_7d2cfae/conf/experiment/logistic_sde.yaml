# @package _global_
# Figures 2 and 3: the same by the SDE, whose noise needs several seeds.
defaults:
  - shared/sweep
  - override /problem: logistic
  - override /solver: sde
  - override /step: constant

tracking: {experiment: paper-logistic_sde}
problem: {init_sd: 1.0}
iterations: 160
diagnostics: 2
hydra:
  sweeper:
    params:
      step.tau: 0.01,0.025,0.05
      seed: range(3)
