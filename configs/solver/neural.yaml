name: neural
adversary: features # exact, or your own as module:name
value_loss: poml.losses:po_mql_loss
weight_loss: poml.losses:po_mwl_loss
solve_last_layer: null # null: only after minibatches, or on a very long log
positive_weights: false
features: auto # auto, one_hot, linear, fourier or nystrom
n_features: null # for each action; null follows the amount of data
form: pi_g+h # of the value bridge: pi_g+h, pi_g or h
lam: 1.0
mu: 30.0
ridge: 0.5
weight_penalty: 0.5 # multiplies ridge and mu for the weight bridge
least_rows: 3000 # mu and ridge are divided by the number of transitions, or by this if it is larger
stabilize: true # with a horizon, truncates and normalises each step's weights
standardize: true
intercept: true
# For these three, null means yes unless `features`, `lam` or the adversary asks for a fixed recipe.
share_labels: null # many actions share features, and many categories are embedded
share_steps: null # with a horizon, a step with few transitions borrows from steps like it
compress_tails: null # of heavy-tailed columns
