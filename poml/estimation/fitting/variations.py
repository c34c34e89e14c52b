"""Other values of a bandit from the same value bridge: at every dose, or among those who got each action.

Only the weight bridge differs between them, and for all of them at once it is one linear solve.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.bases.basis import Basis
from poml.bases.chunks import CHUNK
from poml.data.roles import FEW_ACTIONS
from poml.estimation.inference.bridge_error import BridgeError
from poml.estimation.inference.scores import Errors
from poml.sampling import Batch
from poml.solvers.base import BaseSolver
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import Linear, terms_of
from poml.solvers.closed_form import LinearSolver


@dataclass(frozen=True, eq=False)
class Variations:
    """PO-DR's scores, with one column for each action.

    For doses, a column's mean is the value of giving everyone that dose. For labels, it is the target's value among
    those who got that action, times their share.
    """

    scores: Tensor  # [episodes, actions]
    errors: Errors  # of each action


@torch.no_grad()
def variations_of(
    held_out: Batch,
    values: Tensor,
    residuals: Tensor,
    posterior: Posterior,
    tests: Basis,
    solver: BaseSolver,
    error: BridgeError,
) -> Variations | None:
    """Scores a fold's held-out episodes. It gives None for many labels, and for doses under a target that varies.

    Args:
        values: b_V [rows, actions].
        residuals: δ [n] of the held-out transitions.
        tests: The proxy's features ψ, in which the weight bridges are linear.
    """
    assert held_out.logged is not None
    rows = held_out.start
    if held_out.action_features is not None and held_out.action_features.ordered:
        if not held_out.constant:
            return None
        value_slopes = _slopes_at_each_dose
        first_values = values[rows]
    else:
        if held_out.logged.max() >= FEW_ACTIONS:
            return None
        value_slopes = _slopes_by_logged_action
        first_values = _logged_indicators(held_out) * held_out.over_actions(values[rows], rows)[:, None]

    coefficients = LinearSolver.like(solver).balancing_weights(value_slopes(posterior.linear), posterior)
    weights = _weights_of(coefficients, tests, held_out)
    episode = torch.searchsorted(held_out.start_episode, held_out.episode)
    scores = first_values.index_add(0, episode, weights * (held_out.gain * residuals)[:, None])

    on_held_out = replace(posterior.linear, problem=held_out)
    imbalance = value_slopes(on_held_out) - on_held_out.residual_slopes(weights.split(CHUNK))
    errors = error(imbalance)
    if not solver.has_prior:  # the interval then allows for no error of the bridges
        errors = errors * 0.0
    return Variations(scores, errors)


def _weights_of(coefficients: Tensor, tests: Basis, batch: Batch) -> Tensor:
    """b_W [n, k] of k weight bridges, from their coefficients [k, m]."""
    terms = terms_of(tests, batch)
    chunks = []
    for rows, action in zip(batch.row.split(CHUNK), batch.action.split(CHUNK), strict=True):
        features = terms.rows(action, tests.at(batch.proxy, rows))
        chunks.append(features.double() @ coefficients.T)
    return torch.cat(chunks)


def _logged_indicators(problem: Batch) -> Tensor:
    """[first observations, actions]: which action each got."""
    assert problem.logged is not None
    actions = torch.arange(int(problem.logged.max()) + 1, device=problem.row.device)
    return problem.logged[problem.start, None] == actions


def _slopes_by_logged_action(linear: Linear) -> Tensor:
    """ν [actions, p]: what each coefficient adds to the value, counting only those who got one action."""
    return linear.starts(_logged_indicators(linear.problem) * linear.problem.start_weight[:, None])


def _slopes_at_each_dose(linear: Linear) -> Tensor:
    """ν [actions, p]: the mean features, had everyone been given one dose."""
    problem = linear.problem
    mean = linear.basis.total(problem.observation[problem.start], problem.start_weight[:, None])
    doses = torch.arange(problem.actions, device=mean.device)
    return linear.terms.rows(doses, mean.expand(problem.actions, -1))
