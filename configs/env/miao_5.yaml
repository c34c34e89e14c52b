# @package _global_
defaults:
  - miao_3
  - _self_

env:
  horizon: 5
