defaults:
  - override /policy@_global_.policy: sigmoid

_target_: poml.envs.ContinuousBandit
sigma: 0.75
episodes: 20000
steps: null
transitions: null
rollouts: 20000
