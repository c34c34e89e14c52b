# @package _global_
# The paper's figure of CartPole under mask, with poml's Q-networks. docs/paper.md has the command for the authors'.
defaults:
  - override /env: cartpole_mask

oracle: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
      policy.temperature: 4,7,10,13
