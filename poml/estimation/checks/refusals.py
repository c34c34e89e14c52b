"""Columns that plainly have the wrong role. No fit could mend them, so they are refused before any."""

from poml.data.episodes import folded
from poml.data.transitions import Transitions
from poml.errors import require, suggestion
from poml.estimation.checks.leaks import outcome_columns
from poml.estimation.checks.repeats import copied_readings


def require_sound_columns(data: Transitions, trusted: list[str]) -> None:
    """`trusted` are the columns that the user has vouched for."""
    log = data.design.log
    known = [str(name) for name in [*log.observations, *log.proxies, *log.covariates]]
    for name in trusted:
        require(
            folded(name) in map(folded, known),
            f"`trusted` names {name!r}, which is no observation, proxy or covariate.{suggestion(name, known)}",
        )
    vouched_for = set(map(folded, trusted))

    for name, is_plain in outcome_columns(log, trusted).items():
        require(
            not is_plain,
            f"Column {name!r} tells its own row's reward or ending, so it seems to be made from the outcome. It would "
            "explain the action's effect away. List it under `ignore`, or under `trusted` if it was really known "
            "before the action.",
        )
    for name, (proxy, share) in copied_readings(data).items():
        require(
            {folded(name), folded(proxy)} & vouched_for,
            f"In {share:.0%} of the rows, the observation {name!r} and the proxy {proxy!r} hold the same reading, so "
            "those rows would stay confounded. Give the proxy another reading. If this one holds no noise, make it a "
            f"covariate, or list {name!r} under `trusted`.",
        )
