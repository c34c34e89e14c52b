"""What a policy reads decides how it is evaluated. Only the part that reads the observation multiplies the residual."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from poml.data.conditions import best_condition
from poml.data.episodes import Array, Episodes
from poml.data.media import plain
from poml.data.roles import FEW_ACTIONS
from poml.errors import require
from poml.policies.base import Policy, checked, reads_observation

COPIED = 0.98  # the share of rows in which a column follows the logged action
SAME_DOSES = 0.1  # the share of rows with the very dose that was logged
TREE_ROWS, TREE_DEPTH = 5000, 4
EXPECTED_ROWS = 30  # for a pair of advice and action to be missed


@dataclass(frozen=True, eq=False)
class Choices:
    """A policy on the rows of a log."""

    pi: Array  # [rows, actions], given the logged action
    blind: bool  # whether `pi` can be the base measure, as it does not read the observation
    by_choice: Array | None = None  # [rows, choices · actions], if it reads both that and the staff's choice
    copies: bool = False  # whether its column seems to be made from the logged action, unsaid

    @classmethod
    def of(
        cls, name: str, policy: Policy, pi: Array, log: Episodes, needed: Array, burn_in: int, horizon: int | None
    ) -> "Choices":
        sees = reads_observation(policy, log, burn_in, horizon)
        if not policy.reads_action:
            # A weight bridge reads only the proxy and the covariates, so it cannot undo a rule's shares on its own.
            blind = not sees and (policy.reads_proxy or log.dose is not None or bool(np.isin(pi[needed], (0, 1)).all()))
            varies = bool(np.ptp(pi[needed], axis=0).any())
            return cls(pi, blind and varies, copies=varies and not policy.is_computed and _copies(policy, pi, log))
        if not sees:
            _require_blind_column(name, policy, pi, log)
            return cls(pi, True)
        require(
            log.dose is None and len(log.actions) <= FEW_ACTIONS,
            f"Policy {name!r} reads the staff's choice, and may read the observation. That takes bridges for each "
            f"choice, so at most {FEW_ACTIONS} labels. If it reads no observation, say reads_observation=False.",
        )
        each = [
            policy.probabilities(replace(log, staff=np.full(len(log), at)), burn_in, horizon)
            for at in range(log.chosen.max() + 1)
        ]
        frames = (checked(frame, log, needed).reindex(columns=log.actions, fill_value=0.0) for frame in each)
        return cls(pi, False, np.hstack([frame.to_numpy() for frame in frames]))


def _copies(policy: Policy, pi: Array, log: Episodes) -> bool:
    acted = log.chosen >= 0
    if log.dose is not None:
        if (doses := policy.doses(log)) is None:
            return False
        advice, dose = doses[0][acted], log.dose[acted]
        return bool(
            abs(np.corrcoef(advice, dose)[0, 1]) > COPIED
            or (np.mean(advice == dose) > SAME_DOSES and len(np.unique(dose)) > 100)
        )
    table = pd.crosstab(log.chosen[acted], pi[acted].argmax(1)).to_numpy()
    follows = table.max(1).sum() > COPIED * table.sum() and table.sum(0).max() < 0.9 * table.sum()
    # With no covariate to explain it, advice that rules a logged action out must have seen that action.
    barred = (table == 0) & (np.outer(table.sum(1), table.sum(0)) > EXPECTED_ROWS * table.sum())
    if not log.covariates.shape[1]:
        return bool((follows and table.sum() > EXPECTED_ROWS) or barred.any())
    return bool(follows and table.sum() > EXPECTED_ROWS and not _follows_the_covariates(pi.argmax(1), log))


def _follows_the_covariates(advice: Array, log: Episodes) -> bool:
    """Whether a shallow tree on the covariates gives the advice. Then they may decide both it and the action."""
    rows = np.flatnonzero(log.chosen >= 0)
    rows = rows[:: len(rows) // TREE_ROWS + 1]
    covariates, targets = plain(log.covariates).iloc[rows], pd.get_dummies(advice[rows]).to_numpy(float)

    def matched(members: Array, depth: int) -> float:
        """How many of some rows the tree gets right."""
        own, weight = targets[members], np.ones(members.sum())
        splits = [
            best_condition(str(name), each[members], own, weight, 5) for name, each in covariates.items() if depth
        ]
        _, condition = max(splits, key=lambda split: split[0], default=(0.0, None))
        if condition is None or own.sum(0).max() == len(own):
            return float(own.sum(0).max())
        holds = condition.holds(covariates[condition.column])
        return matched(members & holds, depth - 1) + matched(members & ~holds, depth - 1)

    return matched(np.ones(len(rows), bool), TREE_DEPTH) > COPIED * len(rows)


def _require_blind_column(name: str, policy: Policy, pi: Array, log: Episodes) -> None:
    """One column tells what the policy does under the logged choice alone. That is too little if it read O as well."""
    if policy.is_computed or policy.reads_observation is False or policy.reads_proxy:
        return
    acted = log.chosen >= 0
    advice = (pi @ log.grid)[acted] if log.dose is not None else pi[acted][:, :FEW_ACTIONS]
    action = pd.get_dummies(log.chosen[acted]).to_numpy(float) if log.dose is None else log.dose[acted, None]
    known, seen = (
        pd.get_dummies(plain(frame).assign(one=1)[acted]).astype(float).fillna(0).to_numpy()
        for frame in (log.covariates.reindex(range(len(log))), log.observations)
    )
    known = np.hstack(
        [
            np.ones((len(action), 1)),
            action,
            known,
            *(known * action[:, [at]] for at in range(min(action.shape[1], FEW_ACTIONS))),
        ]
    )
    before, after = (
        np.square(advice - x @ np.linalg.lstsq(x, advice, rcond=None)[0]).sum()
        for x in (known, np.hstack([known, seen]))
    )
    require(
        before - after <= before * (0.05 + 3 * seen.shape[1] / len(seen)) + 1e-9 * len(seen),
        f"The column of policy {name!r} follows the observation as well as the staff's choice. Give a column for each "
        "choice, as in Chosen({0: 'if_0', 1: 'if_1'}, reads_action=True), or a function. If it never read the "
        "observation, say reads_observation=False.",
    )
