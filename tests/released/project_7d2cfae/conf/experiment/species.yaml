# @package _global_
# Figures 4 and 5: three species with porous-medium diffusion.
defaults:
  - shared/sweep
  - shared/network
  - override /problem: species
  - override /solver: neural_paper
  - override /step: constant

tracking: {experiment: paper-species}
iterations: 40
hydra:
  sweeper:
    params:
      problem: "{alpha:1,beta:1},{alpha:5,beta:1},{alpha:1,beta:10}"
      step.tau: 0.04,0.06,0.08
