# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.Scans
  side: 24
  episodes: 1500
  steps: 20
  transitions: null
  rollouts: 100000
