# @package _global_
defaults:
  - cui
  - _self_

env:
  useless: 60
