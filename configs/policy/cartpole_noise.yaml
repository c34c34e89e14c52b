defaults:
  - q_network
  - _self_

weights: ${env.weights}
network: noise
temperature: 7
