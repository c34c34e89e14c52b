# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.FixedTrait
  episodes: 400
  steps: 15
  transitions: null
  rollouts: 200000
