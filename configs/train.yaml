defaults:
  - _self_
  - policy: constant # each env, and each kind of log, picks its own
  - network: mlp
  - encoder: auto
  - kernel: rbf
  - trainer: default
  - optimizer: auto
  - scheduler: auto
  - solver: neural # after the groups above, so that a solver can choose among them
  - env: process1d
  - data: simulator
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

gamma: 0.95
horizon: null # a number of steps; null is an infinite horizon
policies: null # several targets: a name for each, with the keys in which it differs from `policy`
proxy:
  lags: null # past steps in the proxy: a number, all, or null for one more than the policy remembers
  fields: auto # some of [observation, action, reward]; auto takes those that pass a test
  first_action_unconfounded: false
  skip: auto # last observations to leave out, where sensor errors last from step to step: a number, or auto
earlier_actions: auto # how many of the last actions may act on later rewards unseen: a number, all or auto
trim: false # true leaves out a bandit's rows in which some policy lacks overlap
trusted: null # columns that are meant to have their role, though they look like copies of the outcome or the proxy
folds: 3 # 1 turns cross-fitting off
repeats: 1 # random splits into folds, whose scores are averaged
level: 0.95
null_value: null # a value to test the estimate against
encoder_steps: 0 # further steps in which encoders train on the minimax loss
estimators: {} # your own, as in +estimators.mine=my_module:my_function
leftover: null # a strength of leftover confounding, from 0 to 1, to print bounds for
allowed: null # which actions a row can get: a prefix of columns, a list of them, or a column for each action
by: null # covariates, or a bandit's action, by whose subgroups the values are shown
step_decay: auto # a transition at step t weighs step_decay^t
bootstrap: 0 # refits on resampled episodes, to whose spread the interval widens
truth: null # the true value if you know it, or one for each policy by name; null asks the simulator
tune: false
baselines: true
oracle: false
seed: 0
device: cpu
threads: 1 # torch's threads in each fit
workers: null # folds that are fitted at a time; null is 3 given two cores, or 1 in a sweep or on a long log
cache_dir: outputs/cache # simulated logs and true values; null turns it off
overwrite: false

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S.%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S.%f}
    subdir: ${poml_job_name:${hydra.sweep.dir},${hydra.job.num},${hydra.overrides.task}}
  output_subdir: null
  job:
    name: poml
  callbacks:
    plan:
      _target_: poml.cli.launch.PlanSweep
