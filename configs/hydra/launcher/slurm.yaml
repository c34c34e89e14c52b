defaults:
  - submitit_slurm
  - _self_

cpus_per_task: ${threads}
mem_gb: 4
timeout_min: 60
