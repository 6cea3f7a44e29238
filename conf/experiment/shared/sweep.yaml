# @package _global_
# What all experiments have in common: a set number of iterations, one thread, and no run figures.
tolerance: 0
uncertainty: false
infer: false
figures: false
threads: 1
hydra:
  mode: MULTIRUN
