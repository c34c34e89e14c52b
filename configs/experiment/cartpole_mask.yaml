# @package _global_
# The paper's figure of CartPole with a masked observation, on poml's own Q-networks.
# docs/paper.md says how to use the authors' Q-networks instead.
defaults:
  - override /env: cartpole_mask

oracle: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
      policy.temperature: 4,7,10,13
