_target_: poml.MLP
width: 256
depth: 2
activation: relu
