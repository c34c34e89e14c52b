defaults:
  - train
  - _self_

out: ???
cache_dir: null
hydra:
  run:
    dir: .
  output_subdir: null
