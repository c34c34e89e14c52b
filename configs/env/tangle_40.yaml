defaults:
  - override /policy@_global_.policy: own

_target_: poml.envs.Tangle
sensors: 40
drift: 0.0
design: 0
episodes: 5000
steps: 20
transitions: null
rollouts: 100000
