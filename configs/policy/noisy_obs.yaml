defaults:
  - lookup
  - _self_

table: [0, 0, 1] # the benchmark's other targets are [1, 1, 0] and [0, 1, 0]
