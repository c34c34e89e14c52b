defaults:
  - override /policy@_global_.policy: bandit_tabular

_target_: poml.envs.tabular_bandit
episodes: 20000
steps: null
transitions: null
rollouts: 20000
