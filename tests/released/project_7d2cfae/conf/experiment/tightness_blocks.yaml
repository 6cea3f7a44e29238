# @package _global_
# Iterations against the number of blocks, from the slowest start.
defaults:
  - shared/sweep
  - override /problem: tightness
  - override /solver: quantile
  - override /step: theory

tracking: {experiment: paper-tightness_blocks}
problem: {alpha: 0.5, start: slow}
iterations: 170
diagnostics: 0
hydra:
  sweeper:
    params:
      problem.blocks: 4,8,16,32,64
