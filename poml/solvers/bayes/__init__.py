"""A bridge's last layer as Bayesian two-stage least squares: the linear system, the prior and the posterior."""
