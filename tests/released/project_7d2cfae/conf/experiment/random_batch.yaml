# @package _global_
# Random-batch interaction against the partners of a particle; 1,000 is all pairs.
defaults:
  - shared/sweep
  - override /problem: species
  - override /solver: sde
  - override /step: constant

tracking: {experiment: paper-random_batch}
problem:
  charges: [2.0, -2.0, 1.0]
  centers: [[0.5, 0.0], [-0.5, -0.5], [0.5, 0.5]]
  diffusion: entropy
  init_mean: 2.0
step: {tau: 0.03}
iterations: 80
diagnostics: 2
hydra:
  sweeper:
    params:
      solver.batch_size: 2,8,32,1000
      seed: range(3)
