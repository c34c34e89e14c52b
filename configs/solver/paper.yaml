# @package _global_
# The paper's neural recipe: plain networks against the exact RKHS adversary, with no prior and no warm-up.
defaults:
  - override /network: paper

solver:
  name: paper
  weight_network: null # for the proxy: a name in the group `network`; null takes the same
  value_loss: poml.losses:po_mql_loss
  weight_loss: poml.losses:po_mwl_loss
  form: pi_g # of the value bridge: pi_g+h, pi_g or h
  positive_weights: true
  standardize: true
  intercept: false
