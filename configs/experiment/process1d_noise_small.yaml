# @package _global_
# A quick check of process1d_noise.
defaults:
  - process1d_noise
  - _self_

env:
  episodes: 150
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
      env.sigma: 0.5,1.0
      policy.w: 1
