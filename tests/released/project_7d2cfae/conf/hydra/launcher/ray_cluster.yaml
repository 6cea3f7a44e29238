# A Ray cluster that is already running: hydra/launcher=ray_cluster. Needs the ray extra, and on
# every node the same wpcg and the same output_dir.
defaults:
  - ray

ray:
  init:
    address: auto  # or HOST:PORT
    object_store_memory: null  # the cluster has its own
  remote:
    num_cpus: 1
