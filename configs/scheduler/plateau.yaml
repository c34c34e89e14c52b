_target_: torch.optim.lr_scheduler.ReduceLROnPlateau # on the objective, at each point of the curves
factor: 0.5
patience: 2
threshold_mode: abs # the loss of a minibatch takes either sign
