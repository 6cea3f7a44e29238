# @package _global_
# Figure 7: the SDE from far away, at a step small enough to be stable.
defaults:
  - quartic_sde

tracking: {experiment: paper-quartic_sde_far}
step: {tau: 0.004}
iterations: 200
diagnostics: 4
hydra:
  sweeper:
    params:
      problem.init_mean: 10
