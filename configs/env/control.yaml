# @package _global_
defaults:
  - override /policy: own

gamma: ${poml_control:${env.number},gamma}
env:
  _target_: poml.envs.Control
  number: 0 # draws the process, its discount and the size of its log
  episodes: ${poml_control:${env.number},episodes}
  steps: 30
  transitions: null
  rollouts: 30000
