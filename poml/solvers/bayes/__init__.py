"""A bridge's last layer as Bayesian two-stage least squares. `Posterior.of` is the outline.

system.py            the moments, as a linear system r − Mθ
prior.py             the prior's scales, for the naive bridge and for its correction
gaussian.py          the closed form under a given prior
evidence_updates.py  MacKay's updates of the prior's scales, and of the test functions' penalties
posterior.py         the steps that build the prior, in order
"""
