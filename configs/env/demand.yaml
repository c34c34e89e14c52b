# @package _global_
defaults:
  - override /policy: own

env:
  _target_: poml.envs.Demand
  episodes: 1000
  steps: null
  transitions: null
  rollouts: 400000
