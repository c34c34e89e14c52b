# @package _global_
defaults:
  - demand
  - _self_

env:
  episodes: 5000
