# @package _global_
# Figure 7: the SDE from far away, at steps small enough to be stable.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: sde
  - override /step: constant

tracking: {experiment: paper-quartic_sde_far}
problem: {diffusion: entropy, quartic: 1.0, init_mean: 10.0}
iterations: 180
diagnostics: 4
hydra:
  sweeper:
    params:
      step.tau: 0.004,0.008
      seed: range(2)
