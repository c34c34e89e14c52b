# @package _global_
defaults:
  - override /policy: own

env:
  _target_: poml.envs.Regimes
  scenario: L1 # L1, L2, N1 or N2
  episodes: 2000
  steps: null
  transitions: null
  rollouts: 400000
