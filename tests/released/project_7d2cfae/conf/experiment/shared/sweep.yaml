# @package _global_
# What all experiments share: a set number of iterations, a ρ* from outside the solvers, one thread.
tolerance: 0
reference: independent
uncertainty: false
infer: false
figures: false
threads: 1
hydra:
  mode: MULTIRUN
