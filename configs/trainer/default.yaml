steps: 120
batch_size: 256
start_batch_size: 64
lr: 5.0e-3
warm_up: 800
warm_up_lr: 2.0e-2
schedule: cosine # or constant
eval_every: 15
average_last: 0
