# @package _global_
defaults:
  - base
  - _self_

env:
  episodes: 150
