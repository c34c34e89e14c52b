# @package _global_
defaults:
  - override /policy: own

gamma: ${poml_stages:${env.number},gamma}
env:
  _target_: poml.envs.Stages
  number: 0 # draws the process, its discount and the size of its log
  shape: null # plain, mirrored or rings; null follows the number
  episodes: ${poml_stages:${env.number},episodes}
  steps: ${poml_stages:${env.number},steps}
  transitions: null
  rollouts: 20000
