# @package _global_
defaults:
  - base
  - _self_

env:
  n_actions: 80
  rollouts: 100000
