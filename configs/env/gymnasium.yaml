defaults:
  - override /policy@_global_.policy: constant

_target_: poml.envs.gymnasium_env
id: CartPole-v1
noise: 0.1
mask: []
weights: null # a Q-network on the true observation, for the logged policy; null: uniform
temperature: 1.0
episodes: 1000
steps: 200
transitions: null
rollouts: 2000
