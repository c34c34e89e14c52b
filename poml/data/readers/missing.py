"""Which blank cells of a log's readings are imputed, and which are refused."""

from dataclasses import replace

import numpy as np

from poml.data.episodes import Array, Episodes
from poml.data.media import plain


def with_missing_checked(log: Episodes, imputes: bool) -> Episodes:
    """A covariate that exists only from a later step lacks nothing, as the step tells all that its blanks do."""
    notes = []
    for frame in (log.observations, log.proxies, log.covariates):
        for name, column in plain(frame).items():
            absent = column.isna().to_numpy()
            if not absent.any():
                continue
            if frame is log.covariates and (first := _first_step(absent, log.step)):
                notes.append(
                    f"Column {name!r} exists only after the first {first} step(s), where a flag stands for it."
                )
                continue
            if not imputes:
                log.source.refuse(absent, name, "the value is missing. Fill it in, or set `missing` to impute.")
            notes.append(f"Column {name!r}: {absent.sum():,} missing value(s) are imputed at the mean and flagged.")
    return replace(log, notes=(*log.notes, *notes))


def _first_step(absent: Array, step: Array) -> int:
    """The step before which all of a column is blank, and from which none is. It is 0 if there is no such step."""
    first = int(step[absent].max()) + 1
    return first if np.array_equal(absent, step < first) and not absent.all() else 0
