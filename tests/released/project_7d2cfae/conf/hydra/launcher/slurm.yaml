# One Slurm task a job: hydra/launcher=slurm hydra.launcher.partition=NAME. Needs the slurm extra,
# and an output_dir that every node sees.
defaults:
  - submitit_slurm

name: wpcg
cpus_per_task: 1
mem_gb: 4
timeout_min: 60
max_num_timeout: 10  # a job that runs out of time is queued again, and continues
array_parallelism: 64
