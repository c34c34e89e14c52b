_target_: poml.MLP
width: 64
depth: 2
activation: silu # silu, relu, tanh, gelu or elu
