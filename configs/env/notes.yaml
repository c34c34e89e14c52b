# @package _global_
defaults:
  - override /policy: own

gamma: 0.9
env:
  _target_: poml.envs.Notes
  written: true # false logs the two grades that a note is written from, in place of the note
  episodes: 1500
  steps: 20
  transitions: null
  rollouts: 100000
