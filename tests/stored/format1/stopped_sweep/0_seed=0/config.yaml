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
folds: 2
repeats: 1
level: 0.95
null_value: null
step_decay: auto
tune: false
baselines: false
oracle: false
seed: 0
device: cpu
threads: 1
cache_dir: outputs/cache
overwrite: false
policy:
  kind: probabilities
  prefix: prob_
  memory: 0
  reads_burn_in: true
solver:
  name: neural
  adversary: features
  solve_last_layer: true
  positive_weights: false
  features: auto
  n_features: 4
  form: pi_g+h
  lam: 1.0
  mu: 30.0
  ridge: 0.1
  standardize: true
  intercept: true
network:
  _target_: poml.MLP
  width: 4
  depth: 2
  activation: silu
kernel:
  name: rbf
  bandwidth: 1.0
  value_bandwidth: null
  weight_bandwidth: null
  relative: true
trainer:
  steps: 4
  batch_size: 16
  start_batch_size: 64
  lr: 0.005
  warm_up: 2
  warm_up_lr: 0.02
  schedule: cosine
  eval_every: 2
  average_last: 0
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
  reward: reward
  terminated: terminated
  observations: null
  proxies: null
  covariates: null
  categorical: []
  ignore: []
  ends: null
  missing: error
  max_gap: null
  time_format: null
  encoding: null
  delimiter: null
  decimal: null
