_target_: torch.optim.RMSprop
lr: 0.005
momentum: 0.0
weight_decay: 0.0
