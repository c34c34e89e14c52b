"""Other values of a bandit from the same value bridge: at every dose, or among those who got each action.

Only the weights differ between them, and for all at once they are one linear solve.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.bases.chunks import CHUNK
from poml.data.roles import FEW_ACTIONS
from poml.estimation.inference.bridge_error import BridgeError
from poml.estimation.inference.scores import Errors
from poml.sampling import Batch
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import Linear, terms_of
from poml.solvers.features.encoding import Encoding
from poml.solvers.linear import balancing_weights
from poml.solvers.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Variations:
    """One column for each action. Among those who got it, the column's mean is their value times their share."""

    scores: Tensor  # [episodes, actions]
    errors: Errors  # of each action


@torch.no_grad()
def varied(
    held_out: Batch,
    values: Tensor,
    residuals: Tensor,
    posterior: Posterior,
    encoding: Encoding,
    recipe: Recipe,
    error: BridgeError,
) -> Variations | None:
    """None for many labels, and for doses under a target that is not constant."""
    doses = held_out.action_features is not None and held_out.action_features.ordered
    assert held_out.logged is not None
    if not held_out.constant if doses else held_out.logged.max() >= FEW_ACTIONS:
        return None
    scored, rows = replace(posterior.linear, problem=held_out), held_out.start
    if doses:
        starts, scores = _at_each_dose, values[rows]
    else:
        starts, scores = _among_those_given, _given(held_out) * held_out.over_actions(values[rows], rows)[:, None]
    coefficients, tests = balancing_weights(starts(posterior.linear), posterior, recipe), encoding.proxy.basis
    terms, chunks = terms_of(tests, held_out), zip(held_out.row.split(CHUNK), held_out.action.split(CHUNK), strict=True)
    weights = torch.cat(
        [terms.rows(action, tests.at(held_out.proxy, own)).double() @ coefficients.T for own, action in chunks]
    )
    place = torch.searchsorted(held_out.start_episode, held_out.episode)
    scores = scores.index_add(0, place, weights * (held_out.gain * residuals)[:, None])
    errors = error(starts(scored) - scored.residual_slopes(weights.split(CHUNK)))
    return Variations(scores, errors * float(recipe.has_prior))


def _given(problem: Batch) -> Tensor:
    """[first observations, actions]: which action each got."""
    assert problem.logged is not None
    return problem.logged[problem.start, None] == torch.arange(int(problem.logged.max()) + 1, device=problem.row.device)


def _among_those_given(linear: Linear) -> Tensor:
    return linear.starts(_given(linear.problem) * linear.problem.start_weight[:, None])


def _at_each_dose(linear: Linear) -> Tensor:
    """[actions, θ]: the mean features, had all been given one dose."""
    problem = linear.problem
    mean = linear.basis.total(problem.observation[problem.start], problem.start_weight[:, None])
    return linear.terms.rows(torch.arange(problem.actions, device=mean.device), mean.expand(problem.actions, -1))
