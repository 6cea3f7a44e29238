# @package _global_
# The species moved close together and twice as charged, where their interaction matters.
defaults:
  - shared/sweep
  - shared/network
  - override /problem: species
  - override /solver: neural_paper
  - override /step: constant

tracking: {experiment: paper-species_overlap}
problem:
  charges: [2.0, -2.0, 1.0]
  centers: [[0.5, 0.0], [-0.5, -0.5], [0.5, 0.5]]
iterations: 24
diagnostics: 2
hydra:
  sweeper:
    params:
      step.tau: 0.06,0.12,0.24
