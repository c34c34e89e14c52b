# @package _global_
defaults:
  - base
  - _self_

env:
  reads: 0.5
