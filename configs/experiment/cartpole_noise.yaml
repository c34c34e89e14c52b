# @package _global_
# The paper's figure of CartPole under noise, with poml's Q-networks. docs/paper.md has the command for the authors'.
defaults:
  - override /env: cartpole_noise

oracle: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
      policy.temperature: 5,7,9,11
