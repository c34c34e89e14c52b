# @package _global_
defaults:
  - base
  - _self_

env:
  greedy: true
  covariates: 10
