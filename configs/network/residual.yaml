_target_: poml.ResidualMLP
width: 64
depth: 4
activation: silu
