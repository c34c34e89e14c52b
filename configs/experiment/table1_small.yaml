# @package _global_
# A quick check of table1.
defaults:
  - table1
  - _self_

env:
  episodes: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
