_target_: torch.optim.lr_scheduler.ReduceLROnPlateau # on the held-out loss, at each point of the curves
factor: 0.5
patience: 2
