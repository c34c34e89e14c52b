# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.Clinic
  sensors: 4
  covariates: 0
  n_actions: 2
  hidden: 2
  greedy: false
  late: false
  sticky: 0.0
  reads: 0.0
  design: 0
  episodes: 1500
  steps: 20
  transitions: null
  rollouts: 200000
