# @package _global_
# The paper's neural recipe.
defaults:
  - override /env: cartpole_noise

folds: 1
step_decay: 1.0
proxy:
  lags: 1 # null would add a moving average of the older past
  fields: [observation]
solver:
  adversary: exact
  form: pi_g
  solve_last_layer: false
  positive_weights: true
  intercept: false
network:
  width: 256
  activation: relu
kernel:
  value_bandwidth: 0.2
  weight_bandwidth: 0.5
trainer:
  steps: 10000
  batch_size: 500
  lr: 5.0e-3
  start_batch_size: 200
  warm_up: 0
  schedule: constant
  eval_every: 100
  average_last: 10
