# @package _global_
# Plain proximal two-stage least squares: linear in the columns, with no penalty and no cross-fitting.
defaults:
  - linear@solver
  - _self_

folds: 1
solver:
  name: two_stage
  form: pi_g
  features: linear
  lam: 0.0
