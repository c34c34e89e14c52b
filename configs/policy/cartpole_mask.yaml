defaults:
  - q_network
  - _self_

weights: ${env.weights}
network: mask
temperature: 7
