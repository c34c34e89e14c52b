# @package _global_
# A quick check of suite.
defaults:
  - suite
  - _self_

env:
  episodes: 300
  rollouts: 2000
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
      solver: two_stage,linear
      env: triage,retention,cui,miao_1
