# @package _global_
# Figure 7: the SDE under a quartic term. From far away, these steps diverge.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: sde
  - override /step: constant

tracking: {experiment: paper-quartic_sde}
problem: {diffusion: entropy, quartic: 1.0}
iterations: 80
diagnostics: 2
hydra:
  sweeper:
    params:
      problem.init_mean: 0,10
      step.tau: 0.01,0.02,0.04
      seed: range(2)
