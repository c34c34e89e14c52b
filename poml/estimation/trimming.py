"""`trim=true`: leaves out the rows of a bandit in which the log lacks what some policy does."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from poml.data.episodes import Array, Episodes
from poml.errors import require
from poml.estimation.checks.overlap import Overlap
from poml.estimation.checks.regions import Region
from poml.estimation.preparation import prepare
from poml.estimation.settings import Settings
from poml.policies.base import Policy

ROUNDS = 3  # what is left may show a further region
MOST_TRIMMED = 0.95


def trimmed(log: Episodes, policies: Mapping[str, Policy], settings: Settings) -> tuple[Array, dict[str, Any] | None]:
    """Returns the rows that are kept, and whom the result then speaks of. That is None if nobody was left out."""
    require(
        settings.horizon == 1,
        "trim=true is for a bandit. Over time, a policy may lead an episode into the rows that would be left out. "
        "Leave out whole episodes by a covariate that never changes, or let the policy follow the staff there.",
    )
    rows = np.arange(len(log))
    left_out: list[str] = []
    for _ in range(ROUNDS):
        studies = prepare(log.take(rows), policies, settings)
        choices = {name: of_policy for study in studies for name, of_policy in study.policies.items()}
        overlap = Overlap(studies[0].data, most_rows=len(rows))
        regions = []
        for name, policy in policies.items():
            regions += overlap.unsupported_regions(overlap.wanted(policy, choices[name].pi))
        if not regions:
            break
        rows = rows[_rows_outside(regions, overlap)]
        left_out += [region.where for region in regions]

    if not left_out:
        return rows, None
    episodes = len(np.unique(log.episode[rows]))
    return rows, {"episodes": episodes, "of": log.count, "without": list(dict.fromkeys(left_out))}


def _rows_outside(regions: list[Region], overlap: Overlap) -> Array:
    """The log's rows, less the episodes in some regions."""
    is_inside = np.any([region.members for region in regions], axis=0)
    require(
        is_inside.mean() < MOST_TRIMMED,
        f"trim=true leaves next to no rows: the log never does what some policy does where "
        f"{', nor where '.join(region.where for region in regions[:3])}. Evaluate the policies one at a time, or ones "
        "nearer to the logged policy.",
    )
    episode = overlap.design.log.episode
    return np.flatnonzero(~np.isin(episode, episode[overlap.rows[is_inside]]))
