# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.Triage
  missing: 0.2
  useless: 2
  episodes: 1500
  steps: 20
  transitions: null
  rollouts: 200000
