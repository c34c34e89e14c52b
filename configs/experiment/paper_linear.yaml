# @package _global_
# The paper's linear recipe.
defaults:
  - override /solver: linear

folds: 1
repeats: 5 # the estimate is the mean over this many draws of the random features
step_decay: 1.0
proxy:
  lags: 1 # null would add a moving average of the older past
  fields: [observation]
solver:
  form: pi_g
  features: fourier
  n_features: 50
  lam: 0.0
  cutoff: 1.0e-6
  standardize: false
  intercept: false
kernel:
  bandwidth: 0.31622776601683794 # exp(-5 x^2)
  relative: false
