name: rbf
bandwidth: 1.0
value_bandwidth: null # of the value bridge's adversary, if it differs
weight_bandwidth: null
relative: true # bandwidths are multiples of the median distance; false takes them as they are
metric: auto # learned, isotropic or auto
