defaults:
  - override /policy@_global_.policy: constant

_target_: poml.envs.binary
epsilon: 0.25
flip: 0.2
episodes: 10000
steps: 100
transitions: null
rollouts: 20000
