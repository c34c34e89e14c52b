# @package _global_
defaults:
  - tangle_16
  - _self_

env:
  sensors: 40
