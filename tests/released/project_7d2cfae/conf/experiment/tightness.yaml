# @package _global_
# The parallel scheme on both sides of its threshold, 4/7. The larger steps diverge.
defaults:
  - shared/sweep
  - override /problem: tightness
  - override /solver: quantile
  - override /step: constant

tracking: {experiment: paper-tightness}
problem: {blocks: 10, alpha: 0.5, start: mixed}
iterations: 100
diagnostics: 0
hydra:
  sweeper:
    params:
      step.tau: 0.2,0.4,0.55,0.565,0.578,0.6,0.8
