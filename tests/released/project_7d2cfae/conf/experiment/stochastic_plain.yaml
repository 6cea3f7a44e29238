# @package _global_
# Plain WPCG, beside the stochastic runs.
defaults:
  - stochastic

tracking: {experiment: paper-stochastic_plain}
iterations: 140
hydra:
  sweeper:
    params:
      problem.batch_size: "null"
      seed: 0
