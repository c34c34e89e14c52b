# @package _global_
defaults:
  - base
  - _self_

env:
  sensors: 30
