name: rbf
bandwidth: 1.0
value_bandwidth: null # the bandwidth of the value bridge's adversary; null is `bandwidth`
weight_bandwidth: null
relative: true # bandwidths are multiples of the median distance; false takes them as they are
metric: auto # learned, isotropic or auto
