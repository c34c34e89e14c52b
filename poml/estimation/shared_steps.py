"""With a horizon, a step with few transitions fits its value bridge on those of nearby steps too.

That is right where the dynamics and the target do not change between them, which is tested. The weights stay the
step's own, so PO-DR corrects a change that the test misses.
"""

from dataclasses import replace

import torch
from torch import nn

from poml.bases.chunks import in_chunks
from poml.estimation.estimand import CHECK_ROWS, Estimand
from poml.sampling import PER_START, Batch
from poml.solvers.base import Solver
from poml.solvers.common_adversary import CommonAdversary, square_noise, unbiased_square
from poml.solvers.linear import QuickSolver
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE

ENOUGH_ROWS = 6000
DIFFERENT = 2.5  # standard errors of the step's own moment; sharing too seldom costs less than sharing wrongly
GROUPS = 24  # of episodes; their spread is the moment's noise


def steps_to_pool(estimand: Estimand, share: bool) -> list[list[int]]:
    """For each step, the steps behind its value bridge. A quick pass tests whether the nearest are like it."""
    pools = [_nearest(estimand, t) if share else [t] for t in range(estimand.steps)]
    first, following = next((t for t, pool in enumerate(pools) if len(pool) > 1), estimand.steps), None
    for t in reversed(range(first, estimand.steps)):
        own = pooled_problem(estimand, [t], following).normalised()
        if len(pools[t]) > 1:
            bridge = _quick_fit(pooled_problem(estimand, pools[t], following), own)
            pools[t] = [t] if _misses(bridge, own, estimand) else pools[t]
        following = bridge if len(pools[t]) > 1 else _quick_fit(own, own)
    return pools


@torch.no_grad()
def pooled_problem(estimand: Estimand, steps: list[int], following: nn.Module | None) -> Batch:
    """The value problem of the first of `steps`, on the transitions of all. `following` is the next value bridge."""
    own, whole = estimand.problem(steps[0]), estimand.whole
    pooled = whole.select(torch.cat([estimand.members[step] for step in steps]), slice(0))
    reward = pooled.reward
    if following is not None:
        values = in_chunks(following, whole.observation[pooled.next_row], whole.pi[pooled.next_row])
        reward = reward + pooled.discount * whole.over_actions(values)
    starts = {name: getattr(own, name) for name in PER_START}
    return replace(pooled, reward=reward, discount=torch.zeros_like(reward), **starts)


def penalised_for(own: Batch, solver: Solver) -> Solver:
    """Shrinkage adds up over the steps. So the penalties stay those of one step, and the added rows outweigh them."""
    return replace(solver.for_size(own), least_rows=0)


def _nearest(estimand: Estimand, t: int) -> list[int]:
    """From t outward, until they hold enough. The last step has no next observation to lend."""
    lenders = range(estimand.steps if t == estimand.steps - 1 else estimand.steps - 1)
    steps, rows = [], 0
    for step in sorted(lenders, key=lambda step: abs(step - t)):
        if rows < ENOUGH_ROWS:
            steps.append(step)
            rows += len(estimand.members[step])
    return steps


def _quick_fit(problem: Batch, own: Batch) -> nn.Module:
    problem = problem.of_episodes(CHECK_ROWS).normalised()
    [fit] = penalised_for(own, QuickSolver(n_features=32)).fitting(problem, Context(), (VALUE,)).finish()
    return fit.bridge


@torch.no_grad()
def _misses(bridge: nn.Module, own: Batch, estimand: Estimand) -> bool:
    """Whether a value bridge clearly misses a step's moment."""
    own = own.compact()
    delta = VALUE.per_transition(bridge, own)
    moments = CommonAdversary.of(own).moments(own, VALUE, delta, estimand.units % GROUPS)
    return unbiased_square(moments) > DIFFERENT * square_noise(moments)
