_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: null # null is trainer.steps
eta_min: 0.0
