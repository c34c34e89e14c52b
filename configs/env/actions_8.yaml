# @package _global_
defaults:
  - base
  - _self_

env:
  n_actions: 8
  episodes: 3000
