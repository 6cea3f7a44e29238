# @package _global_
# Figures 4 and 5: three species with porous-medium diffusion.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: neural
  - override /step: constant

tracking: {experiment: paper-species}
step: {tau: 0.06}
iterations: 38
hydra:
  sweeper:
    params:
      problem: "{alpha:1,beta:1},{alpha:5,beta:1},{alpha:1,beta:10}"
      seed: range(2)
