# docs/reference/config.md has every key. Later entries override earlier ones, so a problem may set its
# own solver or iterations, and an experiment may set anything.
defaults:
  - _self_
  - scheme: parallel
  - solver: auto
  - step: auto
  - problem: pima
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

seed: 0  # with the thread count, it determines the result
iterations: null  # the most to run; null takes the solver's default
tolerance: null  # null takes the solver's default; 0 runs exactly `iterations`
splitting: proximal  # or forward_backward
inexact:  # errors injected into each step
  size: 0.0  # 0 injects none
  decay: geometric  # or polynomial
  rate: 0.5
diagnostics: 1  # measure W2 and the first variation every this many iterations; 0 for never
reference: auto  # what w2_sq is measured against: auto, independent or none
uncertainty: true  # check a mean-field fit and correct its sds
infer: true  # for a regression or a log density, give the posterior too; false for mean field alone
draws: 4000  # from the posterior
effort: 1.0  # multiplies the limits on the work for the posterior
evolve:  # follow the flow in time, in place of seeking its equilibrium
  times: null  # one time or a list; null seeks the equilibrium
  accuracy: 1.0e-3  # the error allowed, in sds
  max_cells: 262144  # the most cells or particles of a block
device: cpu  # any torch device
dtype: float64  # or float32
threads: null  # null leaves it to torch and the launcher
workers: null  # processes that share a group's blocks; null is 1, or under torchrun its ranks
tags: {}  # your own labels: +tags.name=value

output_dir: outputs  # holds the run folders and the MLflow store
force: false  # rerun finished runs
checkpoint_seconds: 10.0  # 0 saves after every iteration
figures: null  # null draws a single run's figures, and in a sweep the winner's; or true, false
animate: false  # draw figures/animation.gif
tracking:
  enabled: true  # mirror runs into MLflow
  uri: null  # null takes MLFLOW_TRACKING_URI, or else mlflow.db under output_dir
  experiment: wpcg

hydra:
  output_subdir: null  # the run folder holds the config
  job:
    chdir: false
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}/sweeps
    subdir: .
