"""From a log to transitions, refusing what is not identified."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from poml.data.censoring import follow_up_weights
from poml.data.episodes import NO_ACTION, Array, Episodes
from poml.data.roles import FEW_ACTIONS, Lags, Layout, Proxy
from poml.errors import require, require_count

USED = "used as a transition"
FATES = (
    USED,
    "burn-in: history only",
    "beyond the horizon",
    "closing row: only the next observation of the row before",
    "before a gap in the steps: its next observation is unknown",
    "last row of an episode that was cut off: its next observation is unknown",
    "its episode has no row at the first step after the burn-in",
    "an ending at a step from which no other episode was followed: counting it would over-count endings",
)
MOST_ACTIONS = 50  # that the model of leaving tells apart
MATERIAL = 0.1  # the share of the reward that may be left out with its rows
KEPT, BURN_IN, BEYOND, CLOSING, BEFORE_GAP, CUT_OFF, UNSTARTED, LONE_ENDING = range(len(FATES))
LEFT_OUT = FATES[BEFORE_GAP:]  # the log's own doing; the others follow from the layout or from the settings


@dataclass(frozen=True, eq=False)
class Transitions:
    """Indices into the log's rows, so that no observation is stored twice."""

    observation: Array  # [rows, d]: O and X
    proxy: Array  # [rows, d]: Z and X
    layout: Layout
    row: Array  # [n]; the next observation is at row + 1 where `continues`
    action: Array
    reward: Array
    continues: Array
    step: Array  # counted from the end of the burn-in
    episode: Array  # index into `first`
    first: Array  # [N] the row where each episode's value is taken
    mass: Array  # [N] each episode's share of the population
    horizon: int | None
    follow_up: Array | float = 1.0  # [n] how many rows each stands for, as others like it were censored
    cluster: Array | None = None  # [N] numbered from 0
    covariates: int = 0  # how many of the last columns of both matrices are covariates
    observed: bool = False  # Z = O: nothing is taken to be hidden
    embedded: dict[str, Array] = field(default_factory=dict)  # see `Layout.embedding`
    shares_labels: bool = False  # whether many actions share features

    def seeing(self, observation: Array) -> "Transitions":
        """The roles of the baselines: one matrix is both observation and proxy."""
        return replace(self, observation=observation, proxy=observation, covariates=0, observed=True)


def row_fates(log: Episodes, horizon: int | None = None, burn_in: int = 0) -> Array:
    """What becomes of each row, as an index into FATES."""
    step = log.step - burn_in
    started = np.zeros(log.count, bool)
    started[log.episode[step == 0]] = True
    final = np.inf if horizon is None else horizon - 1
    open_ended = ~log.has_next & ~log.terminated & (step != final)
    more_rows = np.append(np.diff(log.episode) == 0, False)
    reasons = {
        UNSTARTED: ~started[log.episode],
        BURN_IN: step < 0,
        CLOSING: log.action == NO_ACTION,
        BEYOND: step > final,
        BEFORE_GAP: open_ended & more_rows,
        CUT_OFF: open_ended,
    }
    fates = np.select(list(reasons.values()), list(reasons), KEPT)
    lost, at = (fates == BEFORE_GAP) | (fates == CUT_OFF), step.clip(0)
    if not lost.any():
        return fates
    steps = int(at.max()) + 1
    unfollowed = np.bincount(at[lost], minlength=steps) > 0
    unfollowed &= np.bincount(at[(fates == KEPT) & ~log.terminated], minlength=steps) == 0
    return np.where((fates == KEPT) & unfollowed[at], LONE_ENDING, fates)


def rows_needing_a_target(log: Episodes, horizon: int | None, burn_in: int) -> Array:
    """The rows at which an estimator reads the target policy."""
    used = row_fates(log, horizon, burn_in) == KEPT
    carries_on = used & ~log.terminated & (True if horizon is None else log.step - burn_in < horizon - 1)
    return used | np.roll(carries_on, 1) | (log.step == burn_in)


def build_transitions(
    log: Episodes,
    proxy: Proxy = Proxy(),
    *,
    horizon: int | None = None,
    burn_in: int = 0,
    memory: Lags = 0,
    reads_burn_in: bool = True,
    share_labels: bool = False,
    check: Callable[[Layout], None] | None = None,
) -> Transitions:
    """`check` may refuse the layout, before anything large is made."""
    require_count("burn_in", burn_in, 0)
    if horizon is not None:
        require_count("horizon", horizon)
    fates = row_fates(log, horizon, burn_in)
    row = np.flatnonzero(fates == KEPT)
    step = log.step[row] - burn_in
    _check_length(log, step, horizon, burn_in)
    _check_rewards(log, fates)
    layout = _layout(log, proxy, horizon, burn_in, memory, reads_burn_in)
    first = np.flatnonzero(log.step == burn_in)
    number = np.zeros(log.count, int)
    number[log.episode[first]] = np.arange(len(first))
    continues = ~log.terminated[row] & (True if horizon is None else step < horizon - 1)
    layout, embedded = layout.embedding(log) if share_labels else (layout, {})
    if check:
        check(layout)
    observation, proxies = layout.matrices(log, embedded)
    mass = np.ones(len(first)) if log.weight is None else log.weight[log.episode[first]]
    return Transitions(
        observation,
        proxies,
        layout=layout,
        row=row,
        action=log.action[row],
        reward=log.reward[row],
        continues=continues,
        step=step,
        episode=number[log.episode[row]],
        first=first,
        mass=mass / mass.sum(),
        follow_up=_follow_up(log, fates, observation)[row]
        if ((fates == BEFORE_GAP) | (fates == CUT_OFF)).any()
        else 1.0,
        cluster=None if log.cluster is None else np.unique(log.cluster[log.episode[first]], return_inverse=True)[1],
        horizon=horizon,
        covariates=observation.shape[1] - len(layout.encoded(layout.observations)),
        embedded=embedded,
        shares_labels=log.dose is not None or (share_labels and len(log.actions) > FEW_ACTIONS),
    )


def _follow_up(log: Episodes, fates: Array, observation: Array) -> Array:
    """For each row, how many it stands for. Leaving may depend on the step and on all that the row holds."""
    weights = np.ones(len(log))
    rows = np.flatnonzero(np.isin(fates, (KEPT, BEFORE_GAP, CUT_OFF)) & ~log.terminated)
    rows = rows[np.isin(log.step[rows], log.step[rows[fates[rows] == KEPT]])]
    if (fates[rows] != KEPT).any():
        common = np.bincount(log.action[rows]).argsort(kind="stable")[-MOST_ACTIONS:]
        taken = log.action[rows, None] == np.sort(common)[1:] if log.dose is None else log.dose[rows]
        columns = np.column_stack([observation[rows], taken, log.reward[rows]])
        weights[rows] = follow_up_weights(columns, log.step[rows], fates[rows] == KEPT)
    return weights


def _check_rewards(log: Episodes, fates: Array) -> None:
    """Last rows are left out unless they end their episode. If the outcome sits there, the answer would be near 0."""
    lost = (fates == CUT_OFF) | (fates == LONE_ENDING)
    if not lost.any():
        return
    counted = lost | (fates == KEPT) | (fates == BEFORE_GAP)
    size = np.where(counted, np.abs(log.reward - np.median(log.reward[fates == KEPT][:100_000])), 0)
    lost &= (fates == CUT_OFF) | np.isin(log.step, log.step[(fates == CUT_OFF) & (size > 0)])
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


def _layout(
    log: Episodes, proxy: Proxy, horizon: int | None, burn_in: int, memory: Lags, reads_burn_in: bool
) -> Layout:
    require(
        horizon is not None or "all" not in (memory, proxy.lags),
        "The whole history, as a proxy or as a policy's memory, needs a horizon. Set one, or give a number of steps.",
    )
    depth = int(log.step.max()) if horizon is None else burn_in + horizon - 1
    since = 0 if reads_burn_in else burn_in
    remembered = depth - since if memory == "all" else min(memory, depth - since)
    wanted = max(remembered, proxy.skip) + 1 if proxy.lags is None else depth if proxy.lags == "all" else proxy.lags
    lags = min(wanted, depth) if proxy.fields else 0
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
                lags > proxy.skip or set(proxy.fields) - {"observation"},
                f"With proxy.skip={proxy.skip}, the proxy is empty. Raise proxy.lags, or add to proxy.fields.",
            )
            # A finite horizon needs, at every step with a past, some of it that the policy does not read.
            older = lags > remembered and (horizon is None or (burn_in > remembered if since == 0 else True))
            require(
                not remembered or older or "reward" in proxy.fields,
                "The target policy reads the whole proxy, so its value is not identified. Give the proxy something "
                "more: past rewards (proxy.fields), earlier steps (proxy.lags and burn_in above the policy's "
                "memory), or proxy columns.",
            )
    return Layout.of(
        log,
        lags=lags,
        fields=list(proxy.fields),
        skip=proxy.skip,
        memory=remembered,
        memory_since=since,
        unconfounded_step=burn_in if proxy.first_action_unconfounded else None,
    )
