defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: ???
steps: 20000
seed: 0
overwrite: false
hydra:
  run:
    dir: .
  output_subdir: null
