"""About how much memory a fit will take, so that one that cannot finish is refused before it starts."""

import math
from dataclasses import dataclass, replace

from poml.bases.action_terms import COEFFICIENTS
from poml.bases.feature_maps import MAX_ONE_HOT
from poml.bases.forms import form_parts
from poml.data.embeddings import MANY
from poml.data.episodes import Episodes
from poml.data.roles import Layout
from poml.errors import require
from poml.estimation.free_memory import free_memory
from poml.estimation.settings import Settings
from poml.solvers.features.containers import TABLE_BYTES
from poml.solvers.features.factors import MOST_COLUMNS, MOST_FACTORS
from poml.solvers.features.fixed import FITTED_ROWS
from poml.solvers.features.learned import warm_up_rows
from poml.solvers.training.batches import KEPT_BYTES

GB = 1e9
BYTES_PER_NUMBER = 8
FEATURE_BYTES = 4  # features are in float32, and so are large matrices
FIXED_BYTES = 0.35 * GB  # threads, libraries that load late, and gaps in the heap
MOST_BYTES_FOR_WORKERS = GB  # that further workers may add unasked

# How many copies of each array are alive at the peak. A copy in float32 counts as a half.
# Arrays of [rows, actions]:
SHARED_ACTION_COPIES = 2
ACTION_COPIES_PER_POLICY = 2
# The encoded matrices, of [rows, columns]:
OBSERVATION_COPIES = 1.5
PROXY_COPIES = 2
SAMPLE_COPIES_PER_WORKER = 2  # of the rows on which the features are fitted
MINIBATCH_COPIES = 1.5
# Vectors of [rows], such as indices, rewards and weights:
SHARED_VECTORS = 18
VECTORS_PER_FIT = 12
VECTORS_PER_MINIBATCH = 30
# Matrices of [coefficients, coefficients]:
SYSTEM_COPIES_PER_STEP = 8

EMBEDDING_WIDTH = 8  # about how many columns stand for a column of many categories


@dataclass(frozen=True)
class Need:
    """One term of the memory that a fit takes."""

    bytes: float
    advice: str  # how to lower it, if it is the largest


def require_memory(log: Episodes, policies: int, settings: Settings, layout: Layout | None = None) -> None:
    """Refuses a fit that needs more than is free. Without a layout, it counts only the rows and the actions."""
    workers = settings.most_workers if settings.workers else 1
    terms = needs(log, policies, settings, layout, workers)
    total = FIXED_BYTES + sum(term.bytes for term in terms)
    largest = max(terms, key=lambda term: term.bytes)
    free = free_memory()
    require(
        total <= free,
        f"This fit needs {'about' if layout else 'at least'} {total / GB:.1f} GB of memory, and {free / GB:.1f} GB is "
        f"free. {largest.advice} Fewer episodes also need less.",
    )


def affordable_workers(log: Episodes, policies: int, settings: Settings, layout: Layout) -> int:
    """The workers to use. Unless a number was asked for, it is 1 where more would take much more memory."""
    most = settings.most_workers
    if settings.workers:
        return most
    alone = sum(term.bytes for term in needs(log, policies, settings, layout, 1))
    together = sum(term.bytes for term in needs(log, policies, settings, layout, most))
    if FIXED_BYTES + together <= free_memory() and together - alone <= MOST_BYTES_FOR_WORKERS:
        return most
    return 1


def needs(log: Episodes, policies: int, settings: Settings, layout: Layout | None, workers: int) -> list[Need]:
    """The terms that grow with a fit: rows × actions, rows × columns, the number of folds, and coefficients²."""
    observation_width, proxy_width = _widths(layout, settings)
    features = _feature_count(len(log), settings, layout)
    return [
        _for_actions(len(log), len(log.actions), policies, settings, workers),
        _for_columns(len(log), observation_width, proxy_width, settings, workers),
        _for_the_folds(len(log), features, settings, layout, workers),
        _for_the_system(log, features, settings, workers),
    ]


def _for_actions(rows: int, actions: int, policies: int, settings: Settings, workers: int) -> Need:
    """The policies' probabilities and the bridges' outputs."""
    copies = SHARED_ACTION_COPIES + ACTION_COPIES_PER_POLICY * policies + workers
    advice = f"Most goes to {rows:,} rows times {actions:,} actions. Group the rare actions."
    return Need(BYTES_PER_NUMBER * rows * copies * actions, advice)


def _for_columns(rows: int, observation_width: int, proxy_width: int, settings: Settings, workers: int) -> Need:
    """The observation and proxy matrices, their samples, and the vectors that go with them."""
    width = observation_width + proxy_width
    matrices = rows * (OBSERVATION_COPIES * observation_width + PROXY_COPIES * proxy_width)
    vectors = rows * (SHARED_VECTORS + VECTORS_PER_FIT * workers)
    samples = max(min(rows, FITTED_ROWS), warm_up_rows(rows)) * width * SAMPLE_COPIES_PER_WORKER * workers
    numbers = matrices + vectors + samples

    if settings.solver.trains:
        rows_per_step = rows / (settings.horizon or 1)
        minibatch_width = MINIBATCH_COPIES * width + settings.solver.kernel_features(rows) + VECTORS_PER_MINIBATCH
        minibatches = min(rows_per_step * minibatch_width, KEPT_BYTES / BYTES_PER_NUMBER)
        numbers += workers * minibatches
    advice = f"Most goes to {rows:,} rows times {width:,} encoded columns. Use fewer columns or proxy.lags."
    return Need(BYTES_PER_NUMBER * numbers, advice)


def _for_the_folds(rows: int, features: int, settings: Settings, layout: Layout | None, workers: int) -> Need:
    """What each running fold holds: its tables of features, and its own matrices if columns are fitted in it."""
    width = sum(_widths(layout, settings))
    tables = FEATURE_BYTES * rows * (2 * features + (width if settings.solver.trains else 0))
    per_fold = tables if settings.solver.reads_features and tables <= TABLE_BYTES else 0.0
    if layout is not None and (layout.sources or _with_embeddings(layout, settings).embedded):
        per_fold += FEATURE_BYTES * rows * width
    return Need(
        workers * per_fold, "Most goes to the features of each running fold. Lower workers or solver.n_features."
    )


def _for_the_system(log: Episodes, features: int, settings: Settings, workers: int) -> Need:
    """The linear system and its posterior, for each step that each worker holds."""
    actions = len(log.actions)
    if log.dose is not None or settings.solver.shares_labels:
        per_part = features + max(COEFFICIENTS, actions)
        remedy = "Lower solver.n_features."
    else:
        per_part = features * actions
        remedy = "Lower solver.n_features, or set solver.share_labels=true."
    coefficients = form_parts(settings.solver.form) * per_part
    copies = SYSTEM_COPIES_PER_STEP * (settings.horizon or 1) * workers
    advice = f"Most goes to a system of {coefficients:,} coefficients. {remedy}"
    return Need(BYTES_PER_NUMBER * coefficients**2 * copies, advice)


def _widths(layout: Layout | None, settings: Settings) -> tuple[int, int]:
    """About how many columns the observation and the proxy will have, once any embeddings are fitted."""
    if layout is None:
        return 0, 0
    observation_names, proxy_names = _with_embeddings(layout, settings).names()
    return len(observation_names), len(proxy_names)


def _with_embeddings(layout: Layout, settings: Settings) -> Layout:
    """The layout with a placeholder for each column of many categories that will be embedded."""
    placeholders = {}
    if settings.solver.shares_labels:
        placeholders = {name: [[0.0] * EMBEDDING_WIDTH] for name, levels in layout.levels.items() if len(levels) > MANY}
    return replace(layout, embedded=placeholders)


def _feature_count(rows: int, settings: Settings, layout: Layout | None) -> int:
    """About how many features of a row a bridge will read."""
    if settings.solver.features == "one_hot":
        return min(rows, MAX_ONE_HOT, _category_combinations(layout))
    observation_width, proxy_width = _widths(layout, settings)
    if not settings.solver.finds_factors:
        return settings.solver.kernel_features(rows) + proxy_width
    covariates = 0 if layout is None else len(layout.encoded(layout.covariates))
    return settings.solver.kernel_features(rows) + min(observation_width, MOST_FACTORS + min(covariates, MOST_COLUMNS))


def _category_combinations(layout: Layout | None) -> int:
    """How many combinations the observation's categories have. Each needs an indicator."""
    if layout is None:
        return 1
    columns = layout.observations + layout.covariates
    return math.prod(len(layout.levels[name]) for name in columns if name in layout.levels)
