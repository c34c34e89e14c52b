defaults:
  - override /policy@_global_.policy: time_varying

_target_: poml.envs.time_varying
stop: 0.05
episodes: 10000
steps: null
transitions: null
rollouts: 20000
