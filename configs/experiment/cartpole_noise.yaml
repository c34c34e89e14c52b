# @package _global_
# The paper's figure of CartPole with a noisy observation, on poml's own Q-networks.
# docs/paper.md says how to use the authors' Q-networks instead.
defaults:
  - override /env: cartpole_noise

oracle: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
      policy.temperature: 5,7,9,11
