name: neural
weight_network: null # for the proxy: a name in the group `network`; null takes the same
adversary: features # exact, or your own as module:name
value_loss: poml.losses:po_mql_loss
weight_loss: poml.losses:po_mwl_loss
solve_last_layer: null # true replaces the trained last layers by their closed forms
positive_weights: false
features: auto # auto, one_hot, linear, fourier or nystrom
n_features: null # kernel features; null follows the amount of data
form: pi_g+h # of the value bridge: pi_g+h, pi_g or h
lam: 1.0
mu: 30.0
ridge: 0.1 # the prior's precision; 0.1 is the stated prior
weight_penalty: 1.0 # multiplies the ridge for the weight bridge
standardize: true
intercept: true
# For these two, null means yes unless lam=0 or the exact adversary asks for the paper's method.
share_labels: null # actions share features, and many categories are embedded
compress_tails: null # of heavy-tailed columns
# These are still accepted, and have no effect.
least_rows: 3000
stabilize: true
share_steps: null
