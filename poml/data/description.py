"""What was read, for `poml check`."""

import textwrap

import numpy as np
import pandas as pd

from poml.data.episodes import NO_ACTION, Episodes
from poml.data.media import kind_of
from poml.data.row_status import LEFT_OUT, STATUSES, row_status
from poml.io.grid import WIDTH, Grid

LISTED = 40  # actions


def describe_log(log: Episodes, horizon: int | None, burn_in: int) -> str:
    acted = log.action != NO_ACTION
    lengths = np.bincount(log.episode, acted, log.count)
    last = np.diff(log.episode, append=log.count) > 0
    ended = np.bincount(log.episode, log.terminated, log.count) > 0
    closed = ~acted[last] & ~ended
    lines = [
        f"{log.source.name}: {len(log):,} rows in {log.count:,} episodes",
        f"Steps an episode: {lengths.min():.0f} to {lengths.max():.0f}, median {np.median(lengths):g}",
        f"Endings: {ended.sum():,} terminated, {closed.sum():,} cut off with a closing row, "
        f"{(~ended & ~closed).sum():,} cut off without one",
        f"Rewards: {np.nanmin(log.reward):g} to {np.nanmax(log.reward):g}, mean {np.nanmean(log.reward):g}",
    ]
    features = {name: frame[name] for frame in (log.observations, log.proxies, log.covariates) for name in frame}
    roles = log.roles or {name: "observation" if name in log.observations else "proxy" for name in map(str, features)}
    columns = [[name, *_role_and_type(role, features.get(name))] for name, role in roles.items()]
    counts = np.bincount(log.action[acted], minlength=len(log.actions))
    actions = [
        [name, f"{count:,}", f"{count / counts.sum():.1%}"] for name, count in zip(log.actions, counts, strict=True)
    ]
    if log.dose is None:
        taken = Grid("Actions", ["Action", "Rows", "Share"], actions[:LISTED])
        taken.rows.extend(
            [[f"{len(actions) - LISTED:,} more; the rarest:", "", ""], actions[counts.argmin()]]
            * (len(actions) > LISTED)
        )
    else:
        doses = [f"{dose:.4g}" for dose in np.quantile(log.dose[acted], [0, 0.05, 0.5, 0.95, 1])]
        taken = Grid("Doses", ["Lowest", "5%", "Median", "95%", "Highest"], [doses])
        columns = [[name, role, "number" if role == "action" else kind] for name, role, kind in columns]
    status, rows = row_status(log, horizon, burn_in), []
    for code in np.unique(status):
        members = np.flatnonzero(status == code)
        rows.append(
            f"{len(members):,} {STATUSES[code]}"
            + (f". Rows: {log.source.listing(members)}" if STATUSES[code] in LEFT_OUT else "")
        )
    return "\n\n".join(
        [
            "\n".join(lines),
            Grid("Columns", ["Name", "Role", "Type"], columns).text(),
            taken.text(),
            "\n".join(
                textwrap.fill(line, WIDTH, subsequent_indent="  ")
                for line in [*rows, *(f"Note: {note}" for note in log.notes)]
            ),
        ]
    )


def _role_and_type(role: str, column: "pd.Series[float] | None") -> list[str]:
    if column is None:
        fixed = {
            "episode": "label",
            "step": "step or time",
            "action": "label",
            "reward": "number",
            "terminated": "yes or no",
            "truncated": "yes or no",
            "cluster": "label",
            "weight": "number",
        }
        return [role, fixed[role]] if role in fixed else ["none", "read only if a policy names it"]
    if kind := kind_of(column):
        return [role, "free text" if kind == "text" else f"image, {' × '.join(map(str, np.shape(column.iloc[0])))}"]
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(map(str, column.cat.categories))
        return [role, f"{len(levels)} categories: {', '.join(levels[:5])}" + (", …" if len(levels) > 5 else "")]
    return [role, f"number, {column.min():g} to {column.max():g}"]
