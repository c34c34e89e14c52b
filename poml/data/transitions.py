"""From a log to transitions, refusing what is not identified."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from poml.data.design import Design
from poml.data.episodes import NO_ACTION, Array, Episodes
from poml.data.readers.reading import Reading
from poml.data.roles import Lags, Layout, Proxy
from poml.data.row_status import BEFORE_GAP, CUT_OFF, KEPT, LONE_ENDING
from poml.errors import require

MOST_AVERAGED = 64  # observation columns, beyond which the older past would cost more than it tells
MATERIAL = 0.1  # the share of the reward that may be left out with its rows


@dataclass(frozen=True, eq=False)
class Transitions:
    """Indices into the log's rows, so that no observation is stored twice."""

    design: Design
    layout: Layout
    row: Array  # [n]; the next observation is at row + 1 where `continues`
    continues: Array
    step: Array  # counted from the end of the burn-in

    @cached_property
    def reading(self) -> Reading:
        return Reading.of(self.design.log)

    @classmethod
    def of(
        cls,
        design: Design,
        proxy: Proxy = Proxy(),
        memory: Lags = 0,
        reads_burn_in: bool = True,
        layout: Layout | None = None,
        earlier_actions: Lags = 0,
    ) -> "Transitions":
        log, horizon, burn_in = design.log, design.horizon, design.burn_in
        row = np.flatnonzero(design.status == KEPT)
        step = design.steps_of(row)
        _check_length(log, step, horizon, burn_in)
        _check_rewards(log, design.status)
        if layout is None:
            layout = _layout(design, proxy, memory, reads_burn_in or not memory)
            layout = layout.with_earlier_actions(earlier_actions, design.depth)
        return cls(design, layout, row, ~log.terminated[row] & (True if horizon is None else step < horizon - 1), step)


def _check_rewards(log: Episodes, status: Array) -> None:
    """Last rows are left out unless they end their episode. If the outcome sits there, the answer would be near 0."""
    lost = (status == CUT_OFF) | (status == LONE_ENDING)
    if not lost.any():
        return
    counted = lost | (status == KEPT) | (status == BEFORE_GAP)
    size = np.where(counted, np.abs(log.reward - np.median(log.reward[status == KEPT][:100_000])), 0)
    lost &= (status == CUT_OFF) | np.isin(log.step, log.step[(status == CUT_OFF) & (size > 0)])
    share, rows = size[lost].sum() / (size.sum() or 1.0), lost.sum() / counted.sum()
    require(
        share <= max(MATERIAL, min(3 * rows, (1 + rows) / 2))
        or np.count_nonzero(size[lost]) < (6 if share > 0.99 else 30),
        f"{log.source.name}: {share:.0%} of the reward sits on last rows that do not end their episode, which would be "
        "left out. If nothing more is earned after them, mark them as terminated, or set `ends` to terminated. If the "
        "study had a fixed length, set `horizon` to it.",
    )


def _check_length(log: Episodes, step: Array, horizon: int | None, burn_in: int) -> None:
    longest = int(log.step[log.action != NO_ACTION].max(initial=-1)) + 1 - burn_in
    require(
        horizon is None or horizon <= longest,
        f"horizon={horizon} is longer than the log: after a burn-in of {burn_in}, the longest episode has "
        f"{max(longest, 0)} steps. Lower horizon or burn_in, or log longer episodes.",
    )
    require(
        len(step),
        f"{log.source.name} holds no usable transition: a step needs a row for the next step, or terminated = 1. "
        "`poml check` gives each row's reason.",
    )
    if horizon is not None:
        counts = np.bincount(step, minlength=horizon)
        require(counts.all(), f"No episode has a usable step {counts.argmin()}. Lower horizon, or mend the gaps.")


def _layout(design: Design, proxy: Proxy, memory: Lags, reads_burn_in: bool) -> Layout:
    log, horizon, burn_in, depth = design.log, design.horizon, design.burn_in, design.depth
    require(
        horizon is not None or "all" not in (memory, proxy.lags),
        "The whole history, as a proxy or as a policy's memory, needs a horizon. Set one, or give a number of steps.",
    )
    fields, skip = proxy.trusted_fields, proxy.skipped
    since = 0 if reads_burn_in else burn_in
    remembered = depth - since if memory == "all" else min(memory, depth - since)
    wanted = max(remembered, skip) + 1 if proxy.lags is None else depth if proxy.lags == "all" else proxy.lags
    lags = min(wanted, depth) if fields else 0
    if log.proxies.shape[1] == 0:
        require(
            burn_in or proxy.first_action_unconfounded or (horizon is None and not memory),
            "The first step has no proxy, so the value is not identified. Give proxy columns, make the first rows "
            "history with burn_in=1, or set proxy.first_action_unconfounded=true if nothing hidden drove the first "
            "action.",
        )
        if depth:
            require(lags, "The proxy is empty. Give proxy columns, or set proxy.lags and proxy.fields.")
            require(
                lags > skip or set(fields) - {"observation"},
                f"With proxy.skip={skip}, the proxy is empty. Raise proxy.lags, or add to proxy.fields.",
            )
            # A finite horizon needs, at every step with a past, some of it that the policy does not read.
            older = lags > remembered and (horizon is None or (burn_in > remembered if since == 0 else True))
            require(
                not remembered or older or "reward" in fields,
                "The target policy reads the whole proxy, so its value is not identified. Give the proxy something "
                "more: past rewards (proxy.fields), earlier steps (proxy.lags and burn_in above the policy's "
                "memory), or proxy columns.",
            )
    return Layout.of(
        log,
        lags=lags,
        fields=list(fields),
        skip=skip,
        older=proxy.lags is None and 0 < lags < depth and log.observations.shape[1] <= MOST_AVERAGED,
        memory=remembered,
        memory_since=since,
        unconfounded_step=burn_in if proxy.first_action_unconfounded else None,
    )
