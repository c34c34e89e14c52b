# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.SlowState
  episodes: 1000
  steps: 40
  transitions: null
  rollouts: 200000
