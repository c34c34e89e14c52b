# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.Tangle
  sensors: 16
  drift: 0.0
  design: 0
  episodes: 5000
  steps: 20
  transitions: null
  rollouts: 200000
