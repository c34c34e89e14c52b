defaults:
  - schedule
  - _self_

steps:
  - {kind: lookup, table: [0, 1, 1]}
  - {kind: lookup, table: [[0.7, 0.3], [0.5, 0.5], [0.1, 0.9]]}
  - {kind: lookup, table: [1, 0, 1]}
