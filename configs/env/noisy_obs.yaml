defaults:
  - override /policy@_global_.policy: noisy_obs

_target_: poml.envs.noisy_obs
epsilon: 0.2
episodes: 10000
steps: 100
transitions: null
rollouts: 20000
