# @package _global_
defaults:
  - dosing
  - _self_

env:
  once: true
  episodes: 4000
  steps: null
