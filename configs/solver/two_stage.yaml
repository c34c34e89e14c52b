# @package _global_
# Plain proximal two-stage least squares: linear in the columns, with no penalty and no cross-fitting.
defaults:
  - linear@solver
  - _self_

folds: 1
solver:
  features: linear
  lam: 0.0
