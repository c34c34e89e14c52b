# @package _global_
# The paper's Table 1: the binary example.
defaults:
  - override /env: binary
  - override /solver: linear

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
      env.epsilon: 0.25,0.5,0.75
