# null takes the value that suits the optimiser: see docs/settings.md
steps: null # at most
batch_size: null # null is all training rows; with optimizer=auto, a number selects Adam
start_batch_size: 64
lr: null # overrides the optimiser's own
warm_up: null
warm_up_lr: 2.0e-2
schedule: null # cosine or constant
eval_every: null
average_last: 0
patience: null
frozen_steps: null
max_rows: 30000
patient_rows: 120000 # has no effect
