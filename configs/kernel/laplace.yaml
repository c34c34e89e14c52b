defaults:
  - rbf
  - _self_

name: laplace
metric: auto # learned, isotropic or auto
