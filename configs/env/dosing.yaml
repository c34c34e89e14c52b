# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.Dosing
  once: false
  episodes: 1000
  steps: 20
  transitions: null
  rollouts: 200000
