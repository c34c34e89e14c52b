# @package _global_
defaults:
  - override /policy: constant

policies:
  treat: {action: 1}
  leave: {action: 0}
env:
  _target_: poml.envs.PastSpending
  episodes: 5000
  steps: null
  transitions: null
  rollouts: 400000
