name: linear
cutoff: 1.0e-10 # under lam=0, the pseudo-inverse drops singular values below this share of the largest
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
