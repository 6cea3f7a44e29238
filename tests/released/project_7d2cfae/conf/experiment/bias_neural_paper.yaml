# @package _global_
# Where the paper's function approximation settles, against the step.
defaults:
  - shared/sweep
  - shared/network
  - override /problem: gaussian
  - override /solver: neural_paper
  - override /step: constant

tracking: {experiment: paper-bias_neural_paper}
problem: {blocks: 2, correlation: 0.3}
iterations: 44
hydra:
  sweeper:
    params:
      step.tau: 0.2,0.4,0.8
