defaults:
  - submitit_slurm
  - _self_

cpus_per_task: ${threads}
mem_gb: 4
timeout_min: 60
max_num_timeout: 20 # times that a job goes on after its time limit
