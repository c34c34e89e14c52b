defaults:
  - rbf
  - _self_

name: matern # smoothness 3/2; matern52 is 5/2
metric: auto # learned, isotropic or auto
