# @package _global_
# Forward-backward against plain WPCG, by step. Its largest step diverges.
defaults:
  - shared/sweep
  - override /problem: gaussian
  - override /solver: quantile
  - override /step: constant

tracking: {experiment: paper-splitting}
problem: {blocks: 3, correlation: 0.3, mean: [1, -1, 0]}
iterations: 120
hydra:
  sweeper:
    params:
      splitting: proximal,forward_backward
      step.tau: 0.2,0.5,0.9,1.2,2
