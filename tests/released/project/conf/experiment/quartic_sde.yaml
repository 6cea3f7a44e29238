# @package _global_
# Figure 7: the SDE under a quartic term. From far away, this step diverges.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: sde
  - override /step: constant

tracking: {experiment: paper-quartic_sde}
problem: {diffusion: entropy, quartic: 1.0}
step: {tau: 0.02}
iterations: 64
diagnostics: 2
hydra:
  sweeper:
    params:
      problem.init_mean: 0,10
      seed: range(2)
