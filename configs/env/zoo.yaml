# @package _global_
defaults:
  - override /policy: own

gamma: ${poml_zoo:${env.number},${env.kind},gamma}
env:
  _target_: poml.envs.zoo
  number: 0 # draws the process, its target, its discount and the size of its log
  kind: null # plain, states, doses or horizon; null follows the number
  episodes: ${poml_zoo:${env.number},${env.kind},episodes}
  steps: ${poml_zoo:${env.number},${env.kind},steps}
  transitions: null
  rollouts: 10000
