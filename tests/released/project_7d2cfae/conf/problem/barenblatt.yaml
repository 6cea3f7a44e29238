# @package _global_
# The porous-medium equation from Barenblatt's profile. It is a flow in time with no equilibrium, so
# it runs a set number of constant steps; barenblatt.csv in the run folder gives the error.
defaults:
  - override /solver: grid
  - override /step: constant

problem:
  _target_: wpcg.problems.interacting.barenblatt.barenblatt
  exponent: 2.0  # the m of d(rho)/dt = Laplacian(rho^m)
  dim: 1
  start_time: 0.1
iterations: 50
tolerance: 0
reference: none
