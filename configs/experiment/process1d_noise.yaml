# @package _global_
# The paper's figure of the 1-d process over the noise.
defaults:
  - override /solver: linear

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
      env.sigma: 0.5,1.0,1.5
      policy.w: -3,-2,1,2
