# @package _global_
defaults:
  - base
  - _self_

env:
  covariates: 10
