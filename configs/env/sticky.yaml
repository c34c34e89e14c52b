# @package _global_
defaults:
  - base
  - _self_

env:
  sticky: 0.8
