# docs/config.md explains every key. Later entries override earlier ones, so a problem may set its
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

seed: 0
iterations: null  # the most to run; null takes the solver's default
tolerance: null  # null takes the solver's default; 0 runs exactly `iterations`
splitting: proximal  # or forward_backward
inexact:  # errors injected into each step
  size: 0.0  # 0 injects none
  decay: geometric  # or polynomial
  rate: 0.5
diagnostics: 1  # measure W2 and the first variation every this many iterations; 0 for never
reference: auto  # what w2_sq is measured against: auto or none
uncertainty: true  # check a posterior's fit and correct its sds
device: cpu
dtype: float64  # or float32
threads: null  # null leaves it to torch and the launcher
tags: {}  # your own labels: +tags.name=value

output_dir: outputs
force: false  # rerun finished runs
checkpoint_seconds: 10.0  # 0 saves after every iteration
figures: null  # null leaves out the marginals' figure in a sweep; true draws all, false none
animate: false
tracking:
  enabled: true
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
  help:
    app_name: wpcg run
    template: |
      usage: wpcg run [-m] [--config-dir DIR] [GROUP=OPTION ...] [KEY=VALUE ...]

      == Groups ==
      $APP_CONFIG_GROUPS
      == Keys and their values ==
      $CONFIG
      -m sweeps over comma-separated values. --hydra-help lists Hydra's own flags.
