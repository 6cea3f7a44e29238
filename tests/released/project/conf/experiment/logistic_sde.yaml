# @package _global_
# Figures 2 and 3: the same by the SDE, whose noise needs more seeds.
defaults:
  - logistic
  - override /solver: sde

tracking: {experiment: paper-logistic_sde}
hydra:
  sweeper:
    params:
      seed: range(5)
