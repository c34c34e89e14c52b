# @package _global_
defaults:
  - base
  - _self_

gamma: 0.99
env:
  late: true
  episodes: 5000
