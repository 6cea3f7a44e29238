# @package _global_
# Figure 7: the SDE under a quartic term. From far away, the larger step diverges.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: sde
  - override /step: constant

tracking: {experiment: paper-quartic_sde}
problem: {diffusion: entropy, quartic: 1.0}
iterations: 200
diagnostics: 10
hydra:
  sweeper:
    params:
      problem.init_mean: 0,10
      step.tau: 0.02,0.004
      seed: range(2)
