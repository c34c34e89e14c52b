defaults:
  - train
  - _self_

cache_dir: null
hydra:
  run:
    dir: .
  output_subdir: null
