# @package _global_
defaults:
  - override /policy: constant

policies:
  treat: {action: 1}
  leave: {action: 0}
env:
  _target_: poml.envs.Cui
  useless: 0
  episodes: 2000
  steps: null
  transitions: null
  rollouts: 400000
