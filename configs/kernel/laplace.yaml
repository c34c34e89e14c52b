defaults:
  - rbf
  - _self_

name: laplace
