# Written by poml.
gamma: 0.95
horizon: null
policies: null
proxy:
  lags: null
  fields:
  - observation
  - action
  - reward
  first_action_unconfounded: false
  skip: 0
earlier_actions: auto
trim: false
folds: 2
repeats: 1
level: 0.95
null_value: null
encoder_steps: 0
estimators: {}
leftover: null
allowed: null
by: null
step_decay: auto
tune: false
baselines: false
oracle: false
seed: 0
device: cpu
threads: 1
workers: null
cache_dir: outputs/cache
overwrite: false
solver:
  name: neural
  weight_network: null
  adversary: features
  value_loss: poml.losses:po_mql_loss
  weight_loss: poml.losses:po_mwl_loss
  solve_last_layer: null
  positive_weights: false
  features: auto
  n_features: 4
  form: pi_g+h
  lam: 1.0
  mu: 30.0
  ridge: 0.1
  weight_penalty: 1.0
  standardize: true
  intercept: true
  share_labels: null
  compress_tails: null
trainer:
  patience: 0
  steps: 24
  batch_size: null
  steps_per_epoch: 6
  anchor: null
  start_batch_size: 64
  lr: null
  warm_up: 2
  warm_up_lr: 0.02
  schedule: null
  eval_every: null
  average_last: 0
  frozen_steps: null
  max_rows: 30000
policy:
  kind: constant
  action: null
  spread: 0.0
network:
  _target_: poml.MLP
  width: 4
  depth: 2
  activation: silu
encoder:
  image:
    _target_: poml.encoders.CNN
    width: 32
  text:
    _target_: poml.encoders.Words
    width: 16
    buckets: 8192
kernel:
  name: rbf
  bandwidth: 1.0
  value_bandwidth: null
  weight_bandwidth: null
  relative: true
  metric: auto
optimizer:
  _target_: null
scheduler:
  _target_: null
env:
  _target_: poml.envs.Process1d
  sigma: 1.0
  version: as_run
  persistence: 0.5
  push: 1.0
  episodes: 2000
  steps: 100
  transitions: null
  rollouts: 20000
data:
  source: table
  path: log.csv
  burn_in: 0
  episode: episode
  step: step
  action: action
  action_kind: discrete
  reward: reward
  terminated: terminated
  observations: null
  proxies: null
  covariates: null
  categorical: []
  text: []
  ignore: []
  ends: null
  missing: error
  max_gap: null
  time_format: null
  encoding: null
  delimiter: null
  decimal: null
  truncated: null
  cluster: null
  weight: null
  censored: null
  sheet: null
