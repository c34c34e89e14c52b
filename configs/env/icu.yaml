# @package _global_
defaults:
  - base
  - _self_

env:
  sensors: 20
  covariates: 20
  n_actions: 5
  hidden: 3
  episodes: 3000
