# Under solver=paper, null is 10,000 steps at a constant rate, batches of 500, and 100 points.
defaults:
  - default
  - _self_

start_batch_size: 200
average_last: 10
