_target_: torch.optim.LBFGS
max_iter: 1
max_eval: 12
history_size: 30
line_search_fn: strong_wolfe
tolerance_grad: 0
tolerance_change: 1.0e-9
