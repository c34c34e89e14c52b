# @package _global_
# The paper's figure of the 1-d process over 50,000, 100,000 and 200,000 transitions.
defaults:
  - override /solver: linear

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
      policy.w: -3,-2,1,2
      env.episodes: 500,1000,2000
