defaults:
  - override /policy@_global_.policy: process1d

_target_: poml.envs.Process1d
sigma: 1.0
version: as_run # the process behind the paper's figures; as_printed is the one in its text
persistence: 0.5
push: 1.0
episodes: 2000
steps: 100
transitions: null
rollouts: 20000
