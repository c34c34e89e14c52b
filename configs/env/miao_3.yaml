# @package _global_
defaults:
  - override /policy: own

gamma: 1.0
env:
  _target_: poml.envs.MiaoQiZhang
  horizon: 3
  epsilon: 0.2
  episodes: 512
  steps: null
  transitions: null
  rollouts: 400000
