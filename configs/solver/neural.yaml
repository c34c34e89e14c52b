name: neural
weight_network: null # the weight bridge's own network: a name in the group `network`; null is `network`
adversary: features # exact, or your own as module:name
value_loss: poml.losses:po_mql_loss
weight_loss: poml.losses:po_mwl_loss
solve_last_layer: null # true replaces the trained last layers by their closed forms
positive_weights: false
features: auto # auto, one_hot, linear, fourier or nystrom
n_features: null # kernel features; null follows the amount of data
form: pi_g+h # the value bridge is pi * g + h; pi_g and h keep one term
lam: 1.0 # the adversary's penalty on E[f^2]; 0 also turns the prior off
mu: 30.0 # the adversary's penalty on the squared norm of its test function f
ridge: 0.1 # scales the prior's precision; 0.4 halves its standard deviations
weight_penalty: 1.0 # multiplies the ridge for the weight bridge
standardize: true
intercept: true
# For the next two, null is true, except under lam=0 or the exact adversary.
share_labels: null # actions share features, and many categories are embedded
compress_tails: null # of heavy-tailed columns
