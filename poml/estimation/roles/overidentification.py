"""Hansen's test of overidentification, for any choice of which parts of the past are instruments.

Let Y be the reward, or a number of the next observation. If a part z of the past is a valid proxy, it bears on Y only
through the hidden state, which the observation O shows with independent noise. Then some β solves

    E[ z (Y − βᵀO) | A, X ] = 0    for all such z at once.

With more instruments than β has entries, that can fail. Let g be the sum of z·(Y − βᵀO) over the rows, and Ω the sum of
its outer products. The least gᵀΩ⁻¹g is Hansen's J. It is χ², with a degree of freedom for each instrument to spare.

Each action has its own β, and so has each step of a horizon. Their J's add. No policy, discount or prior comes in.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from poml.data.blocks import total_before
from poml.data.episodes import Array, Episodes
from poml.estimation.roles.summary import Summary, standardised
from poml.estimation.study import Study

ROWS = 30_000  # transitions behind the test
COVARIATES = 40  # directions of those that are regressed out
LAGS = 3  # of the observation and the reward, beyond those that the user skips
ACTION_LAGS = 8  # that are tested one by one
ALL = 1_000_000  # steps: the whole past
LABELS = 4  # the commonest, which stand for an earlier action
DOSE_BANDS = 3
ROWS_PER_COLUMN = 3  # a group with fewer is left out
LEAST_DEGREES = 0.3  # of freedom, that make a test
RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Roles:
    """What is not trusted as a proxy. The defaults trust all of the past."""

    without_rewards: bool = False
    skip: int = 0  # the last observations, or `ALL`
    earlier_actions: int = 0  # the last actions, or `ALL`. They become covariates


@dataclass(frozen=True, eq=False)
class Misfit:
    """Hansen's J for each outcome, with its degrees of freedom."""

    j: Array  # [outcomes]
    degrees: Array  # [outcomes]

    def __sub__(self, other: "Misfit") -> "Misfit":
        """The C statistic, which tests the instruments that `other` does without."""
        return Misfit(self.j - other.j, self.degrees - other.degrees)

    @property
    def p_value(self) -> float:
        """That of the worst outcome, with Bonferroni's correction."""
        tested = self.degrees > LEAST_DEGREES
        p_values = chdtrc(self.degrees[tested], self.j[tested].clip(0))
        return float(min(p_values.min(initial=1) * max(len(p_values), 1), 1))

    @property
    def is_tested(self) -> bool:
        """Whether there is an instrument to spare."""
        return bool((self.degrees > LEAST_DEGREES).any())

    @property
    def excess(self) -> float:
        """How far the J's lie above their means under valid instruments, in all."""
        return float((self.j - self.degrees).sum())


class Overidentification:
    """The test on one log. `misfit(roles)` gives their `Misfit`.

    Args:
        study: With its columns. What a policy remembers is not held fixed, as that would weaken the test.
        fields: What of the past may be an instrument at all.
    """

    def __init__(self, study: Study, fields: set[str]) -> None:
        whole, design = study.unseen_by_encoders(study.whole), study.data.design
        log = design.log
        picked = np.sort(np.random.default_rng(0).permutation(len(whole))[:ROWS])
        rows, next_rows = whole.row.cpu().numpy()[picked], whole.next_row.cpu().numpy()[picked]
        goes_on = (next_rows != rows)[:, None]
        observation = whole.observation.cpu().numpy()
        widths = [len(study.layout.encoded(names)) for names in (study.layout.observations, study.layout.covariates)]
        readings, covariates, _ = np.hsplit(observation, np.cumsum(widths))
        proxies = whole.proxy.cpu().numpy()[:, : len(study.layout.encoded(study.layout.proxies))]
        codes, reward = _action_codes(log), log.reward[:, None]

        last_reward, last_readings = _before(reward, log, 1, rows), _before(readings, log, 1, rows)
        signs = np.hstack([reward[rows], codes[rows], last_reward, last_readings, proxies[rows]])
        of_actions = _orthonormal(standardised(codes[rows]))
        curved = _without(standardised(np.hstack([reward[rows], goes_on])), of_actions)
        # Each action has its own β, so the reward may follow another curve under each.
        by_action = standardised(curved[:, :1] * standardised(codes[rows]))
        curved = np.hstack([curved, _without(by_action, of_actions)])
        see = Summary(readings[rows], signs, curved)
        seen = see(readings[rows])
        signs = np.hstack([reward[rows], codes[rows], seen])

        # Each block of instruments, by its field and its lag.
        self.blocks = {("own", 0): Summary(proxies[rows], signs, curved)(proxies[rows])}
        exogenous = [np.ones((len(rows), 1)), Summary(covariates[rows], signs, curved, COVARIATES)(covariates[rows])]
        exogenous += [] if log.dose is None else [codes[rows]]
        for lag in range(1, min(study.layout.skip + LAGS, design.depth) + 1):
            exogenous.append(log.earlier(lag)[rows, None] < 0)
            if "observation" in fields:
                self.blocks["observation", lag] = see(_before(readings, log, lag, rows))
            if "reward" in fields:
                self.blocks["reward", lag] = standardised(_before(reward, log, lag, rows))
        if "action" in fields:
            self.blocks |= _earlier_actions(codes - codes[rows].mean(0), log, rows, design.depth)

        self.lines, self.curves = see.lines(readings[rows]), see.curves(readings[rows])
        self.exogenous = np.hstack(exogenous)
        self.outcomes = standardised(np.hstack([reward[rows], see.lines(readings[next_rows]) * goes_on, goes_on]))
        self.groups = _groups(log, rows, by_step=design.horizon is not None)
        self.misfit = cache(self._misfit)

    def p_value(self, roles: Roles, cautious: Roles) -> float:
        """That of the C test of the instruments that `roles` has, and that the `cautious` ones give up."""
        return (self.misfit(roles) - self.misfit(cautious)).p_value

    def _misfit(self, roles: Roles) -> Misfit:
        instruments, exogenous = [], [self.exogenous]
        for (field, lag), block in self.blocks.items():
            if field == "action" and lag <= roles.earlier_actions:
                exogenous.append(block)
            elif not (field == "reward" and roles.without_rewards) and not (
                field == "observation" and lag <= roles.skip
            ):
                instruments.append(block)
        most_columns = self.exogenous.shape[1] + sum(block.shape[1] for block in self.blocks.values())
        matrices = [self.outcomes, self.lines, self.curves, np.hstack(instruments), np.hstack(exogenous)]
        total = np.zeros((2, self.outcomes.shape[1]))
        for group in self.groups:
            if len(group) >= ROWS_PER_COLUMN * most_columns:
                total += hansen(*(matrix[group] for matrix in matrices))
        return Misfit(*total)


def hansen(outcomes: Array, lines: Array, curves: Array, instruments: Array, exogenous: Array) -> Array:
    """[2, outcomes]: J of two-step GMM, and its degrees of freedom. The `exogenous` columns are regressed out first.

    The slopes of the `lines` are free. Those of the `curves` have a standard normal prior, or they would take up any
    misfit in a log that has no curve.
    """
    known = _orthonormal(exogenous)
    y, x, curves, z = (_without(matrix, known) for matrix in (outcomes, lines, curves, instruments))
    x, z = np.hstack([curves, _orthonormal(x)]), _orthonormal(z)
    found = np.zeros((2, y.shape[1]))
    if z.shape[1] + curves.shape[1] <= x.shape[1]:
        return found
    prior, no_slopes = np.eye(curves.shape[1], x.shape[1]), np.zeros(curves.shape[1])
    cross, moments = z.T @ x, z.T @ y
    for outcome in np.flatnonzero(y.var(0) > RANK_TOLERANCE):
        root = y[:, outcome].std() * np.eye(z.shape[1])  # of Ω. The first step is two-stage least squares
        for is_first in (True, False):
            design = np.vstack([np.linalg.solve(root, cross), prior])
            target = np.append(np.linalg.solve(root, moments[:, outcome]), no_slopes)
            inverse = np.linalg.pinv(design)
            if is_first:
                terms = z * (y[:, outcome] - x @ (inverse @ target))[:, None]
                root = np.linalg.cholesky(terms.T @ terms + RANK_TOLERANCE * np.eye(z.shape[1]))
        left = target - design @ inverse @ target
        found[:, outcome] = left @ left, z.shape[1] - np.trace((design @ inverse)[: z.shape[1]])
    return found


def _orthonormal(columns: Array) -> Array:
    """[n, d] -> [n, rank], with the same span."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > RANK_TOLERANCE * len(columns)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _without(columns: Array, basis: Array) -> Array:
    """What least squares on an orthonormal basis leaves of some columns."""
    return columns - basis @ (basis.T @ columns)


def _before(values: Array, log: Episodes, lag: int, rows: Array) -> Array:
    """[len(rows), d]: the `values` [all rows, d] of `lag` steps before, or NaN where there is no such step."""
    earlier = log.earlier(lag)[rows]
    return np.where(earlier[:, None] < 0, np.nan, values[earlier])


def _action_codes(log: Episodes) -> Array:
    """[all rows, ·]: the dose and its square, or an indicator of each of the commonest labels."""
    if log.dose is not None:
        dose = standardised(log.dose[:, None])
        return np.hstack([dose, dose**2])
    commonest = np.argsort(-np.bincount(log.action[log.action >= 0]), kind="stable")
    return (log.action[:, None] == commonest[: min(max(len(commonest) - 1, 1), LABELS)]).astype(float)


def _earlier_actions(codes: Array, log: Episodes, rows: Array, depth: int) -> dict[tuple[str, int], Array]:
    """A block for each lag, with its product with the lag before, and a last one for the sum of all."""
    blocks = {}
    later = codes[rows, :0]
    for lag in range(1, min(ACTION_LAGS, depth) + 1):
        earlier = np.nan_to_num(_before(codes, log, lag, rows))
        blocks["action", lag] = np.hstack([earlier, earlier[:, :1] * later[:, :1]])
        later = earlier
    if depth > ACTION_LAGS:
        blocks["action", ALL] = standardised(total_before(codes, log, ACTION_LAGS)[rows])
    return blocks


def _groups(log: Episodes, rows: Array, by_step: bool) -> list[Array]:
    """The places among `rows` of those that share an action, or a band of doses, and perhaps a step."""
    action = log.action[rows]
    if log.dose is not None:
        action = np.searchsorted(np.quantile(log.dose[rows], np.arange(1, DOSE_BANDS) / DOSE_BANDS), log.dose[rows])
    keys = pd.DataFrame({"action": action, "step": log.step[rows] * by_step})
    return [np.asarray(places) for places in keys.groupby(["action", "step"]).indices.values()]
