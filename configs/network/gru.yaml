_target_: poml.GRU
width: 32
depth: 2
activation: silu
