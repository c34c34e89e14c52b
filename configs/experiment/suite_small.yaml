# @package _global_
# A quick check of suite.
defaults:
  - suite
  - _self_

env:
  episodes: 200
  rollouts: 500
baselines: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
      solver: two_stage,linear
      env: triage,retention,dosing_once
