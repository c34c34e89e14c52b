# @package _global_
defaults:
  - override /policy: own

env:
  _target_: poml.envs.Demand
  cost_noise: 1.0
  view_noise: 1.0
  episodes: 1000
  steps: null
  transitions: null
  rollouts: 400000
