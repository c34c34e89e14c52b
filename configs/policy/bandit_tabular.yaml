defaults:
  - lookup
  - _self_

table: [0, 1, 1]
