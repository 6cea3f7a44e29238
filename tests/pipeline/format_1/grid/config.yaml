problem:
  _target_: wpcg.problems.gaussian.gaussian
  blocks: 2
  dim: 1
  correlation: 0.5
  precision: null
  mean:
  - 1.0
  - -2.0
  init_mean: 3.0
  init_sd: 0.5
  black_box: false
scheme:
  _target_: wpcg.Parallel
solver:
  _target_: wpcg.solvers.grid.Grid
  cells: null
  accuracy: 0.0002
  max_cells: 262144
step:
  _target_: wpcg.Auto
seed: 0
iterations: null
tolerance: null
splitting: proximal
inexact:
  size: 0.0
  decay: geometric
  rate: 0.5
diagnostics: 1
reference: auto
uncertainty: true
device: cpu
dtype: float64
threads: null
tags: {}
output_dir: outputs
force: false
checkpoint_seconds: 10.0
figures: false
animate: false
tracking:
  enabled: true
  uri: null
  experiment: wpcg
