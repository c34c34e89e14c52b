_target_: torch.optim.lr_scheduler.OneCycleLR
max_lr: 0.01
total_steps: null # null is trainer.steps
cycle_momentum: false
