# @package _global_
# The paper's neural recipe: plain networks against the exact RKHS adversary, with no prior and no warm-up.
defaults:
  - override /network: paper

solver:
  name: paper
  weight_network: null # the weight bridge's own network: a name in the group `network`; null is `network`
  value_loss: poml.losses:po_mql_loss
  weight_loss: poml.losses:po_mwl_loss
  form: pi_g # the value bridge is pi * g + h; pi_g and h keep one term
  positive_weights: true
  standardize: true
  intercept: false
