defaults:
  - override /policy@_global_.policy: cartpole_mask

_target_: poml.envs.cartpole
noise: 0.0
mask: [0]
weights: null # null: the Q-networks that poml ships
temperature: 12.0 # the softmax temperature of the logged policy
episodes: null
steps: 1000
transitions: 200000
rollouts: 20000
