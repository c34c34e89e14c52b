steps: null # null trains until it converges; or 40 of L-BFGS; 300 of another optimiser, or with no prior
batch_size: null # transitions in a minibatch; null is a sixth of the training rows, from 1024 to 4096
steps_per_epoch: 6 # steps between two anchors, at which the moments of your own loss are computed on all rows
anchor: null # false multiplies two independent minibatches; null does so in the paper's recipe
start_batch_size: null # first observations in a minibatch that is not anchored; null is 64, or the paper's 200
lr: null # overrides the optimiser's own
warm_up: null # the most steps of regression before minimax; null goes on while the held-out error falls enough
warm_up_lr: 1.0e-2
schedule: null # cosine or constant; null is cosine, or constant for L-BFGS
eval_every: null # steps between the points of the curves; null gives about 32 points
average_last: null # the bridge is the mean over this many last points; null is the last alone, or the paper's 10
frozen_steps: null # first steps in which only the last layers train; null is 0
max_rows: 30000 # on more transitions, your own adversary is not anchored unless it is a FeatureAdversary
