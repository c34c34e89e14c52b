defaults:
  - override /policy@_global_.policy: constant

_target_: poml.envs.gymnasium_env
id: CartPole-v1 # or module:Name-v0
arguments: {} # keyword arguments of the environment, as in +env.arguments.wind=0.2
logged: null # module:name of the logged policy, which reads info["state"]
logged_arguments: {} # its keyword arguments, as in +env.logged_arguments.strength=2
pixels: null # a number of pixels a side makes the rendered frames the observation
noise: null # null: 0.1, or none where the environment hides its own state
mask: []
weights: null # a Q-network on the true observation, for the logged policy; null: uniform
temperature: 1.0
episodes: 1000
steps: 200
transitions: null
rollouts: 2000
