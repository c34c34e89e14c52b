# @package _global_
# A quick check of cartpole_noise.
defaults:
  - cartpole_noise
  - _self_

folds: 2
env:
  transitions: 5000
  rollouts: 200
trainer:
  steps: 8
  warm_up: 50
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0
      policy.temperature: 5,8
