# @package _global_
# A quick check of process1d_size.
defaults:
  - process1d_size
  - _self_

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
      policy.w: 1
      env.episodes: 60,240
