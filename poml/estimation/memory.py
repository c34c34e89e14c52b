"""About how much memory a fit will take, so that one that cannot finish is refused before it starts."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from poml.bases.action_terms import COEFFICIENTS
from poml.bases.features import MAX_ONE_HOT
from poml.bases.forms import form_parts
from poml.data.embeddings import MANY
from poml.data.episodes import Episodes
from poml.data.roles import Layout
from poml.errors import require
from poml.estimation.settings import Settings
from poml.solvers.cgroups import memory_left
from poml.solvers.features.encoding import FITTED_ROWS
from poml.solvers.features.factors import MOST_COLUMNS, MOST_FACTORS
from poml.solvers.neural import KEPT_BYTES, NeuralSolver
from poml.solvers.workers import Workers

GB = 1e9
FIXED = 0.35 * GB  # threads, libraries that load late, and gaps in the heap
FOR_WORKERS = 0.4 * GB  # the most that further workers may add unasked


def require_memory(log: Episodes, policies: int, settings: Settings, layout: Layout | None = None) -> None:
    """Without a layout, only what the rows and the actions need."""
    parts, free = (
        needs(log, policies, settings, layout, settings.team().count if settings.workers else 1),
        free_memory(),
    )
    total = FIXED + sum(parts.values())
    require(
        total <= free,
        f"This fit needs {'about' if layout else 'at least'} {total / GB:.1f} GB of memory, and {free / GB:.1f} GB is "
        f"free. {max(parts, key=parts.__getitem__)} Fewer episodes also need less.",
    )


def affordable_workers(log: Episodes, policies: int, settings: Settings, layout: Layout) -> Workers:
    """Unless a number was asked for, one fit at a time where several would need much more, or would not fit."""
    team = settings.team()
    alone, together = (sum(needs(log, policies, settings, layout, count).values()) for count in (1, team.count))
    fits = FIXED + together <= free_memory() and together - alone <= FOR_WORKERS
    return team if fits or settings.workers else Workers(1)


def needs(log: Episodes, policies: int, settings: Settings, layout: Layout | None, workers: int) -> dict[str, float]:
    """Bytes, each under the advice that lowers them. The factors count the copies that are alive at the peak."""
    solver, rows, actions = settings.solver, len(log), len(log.actions)
    recipe = solver.recipe(rows)
    seen, proxy = (0, 0) if layout is None else map(len, _embedded(layout, recipe.share_labels).names())
    by_action = rows * (2 + 2 * policies + workers)
    by_column = rows * (1.5 * seen + 2 * proxy + 18 + 12 * workers) + min(rows, FITTED_ROWS) * workers * 2 * (
        seen + proxy
    )
    if isinstance(solver, NeuralSolver):  # its folds train in step, so each holds its transitions and its minibatches
        kept = min(rows / (settings.horizon or 1) * (1.5 * (seen + proxy) + recipe.n_features + 30), KEPT_BYTES / 8)
        by_action += rows * settings.folds
        by_column += settings.folds * (12 * rows + kept)
    covariates = 0 if layout is None else len(layout.encoded(layout.covariates))
    width = recipe.n_features + (min(seen, MOST_FACTORS + min(covariates, MOST_COLUMNS)) if recipe.factors else proxy)
    width = min(rows, MAX_ONE_HOT, _cells(layout)) if solver.features == "one_hot" else width
    shared = log.dose is not None or recipe.share_labels
    coefficients = form_parts(solver.form) * (width + max(COEFFICIENTS, actions) if shared else width * actions)
    system = "Lower solver.n_features" + ("." if shared else ", or set solver.share_labels=true.")
    return {
        f"Most goes to {rows:,} rows times {actions:,} actions. Group the rare actions.": 8 * by_action * actions,
        f"Most goes to {rows:,} rows times {seen + proxy:,} encoded columns. Use fewer columns or proxy.lags.": 8
        * by_column,
        f"Most goes to a system of {coefficients:,} coefficients. {system}": 8
        * coefficients**2
        * (6 * workers * (settings.horizon or 1)),
    }


def free_memory() -> float:
    """The least that the machine, a container, Slurm or `ulimit` leaves. Only Linux tells."""
    limits = [memory_left()]
    with suppress(OSError, KeyError, ValueError):
        limits.append(_table("/proc/meminfo")["MemAvailable:"] * 1024)
        import resource

        used = _table("/proc/self/status")
        for kind, name in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(cap - used[name] * 1024)
    return max(0.0, min(limits))


def _table(path: str) -> dict[str, int]:
    rows = (line.split() for line in Path(path).read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _embedded(layout: Layout, embeds: bool) -> Layout:
    """About as wide as it will be once its many categories are embedded."""
    many = [name for name, levels in layout.levels.items() if embeds and len(levels) > MANY]
    return replace(layout, embedded={name: [[0.0] * 8] for name in many})


def _cells(layout: Layout | None) -> int:
    """Of indicator features, as far as the categories tell."""
    return (
        math.prod(len(layout.levels.get(name, "1")) for name in layout.observations + layout.covariates)
        if layout
        else 1
    )
