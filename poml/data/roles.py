"""Which columns each bridge reads, and their encoding as numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from poml.data import embeddings
from poml.data.blocks import Block, lagged, moving_average, side_by_side, total_before
from poml.data.episodes import Array, Episodes, label
from poml.data.past import Past
from poml.data.readers.cells import yes_no
from poml.errors import PomlError, require, require_choice
from poml.validation import Count, validate

Lags = int | Literal["all"]
FIELDS = ("observation", "action", "reward")
ROUNDED_CELLS = 6_000_000  # of both matrices together; beyond that they may be in float32
MAX_CELLS = 1_500_000_000
EARLIER_COLUMNS = 16  # for all earlier actions
FEW_ACTIONS = 8  # labels that need not share features
PAST = "past"  # names an encoder of the past steps, unless a column has that name
ACTION = ""  # its name among the embedded columns, which no column has


@dataclass(frozen=True)
class Proxy:
    """The part of the past that joins the log's own proxy columns.

    `lags=None` takes one step more than the target policy remembers, and a moving average of the steps before that.
    `skip` leaves out the last so many observations, for sensor errors that last, and takes as many steps more.
    With `auto`, the proxy holds all `fields` and skips nothing, unless a test of the log speaks against that.
    """

    lags: Count | Literal["all"] | None = None
    fields: tuple[str, ...] | Literal["auto"] = "auto"  # what it holds of each past step
    first_action_unconfounded: bool = False  # the first observation then serves as its own proxy
    skip: Count | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.fields != "auto":
            is_list = isinstance(self.fields, Iterable) and not isinstance(self.fields, str)
            object.__setattr__(self, "fields", tuple(self.fields) if is_list else (self.fields,))
        for name in self.trusted_fields:
            require_choice("an entry of proxy.fields", name, FIELDS)
        validate(self, "proxy.")

    @property
    def trusted_fields(self) -> tuple[str, ...]:
        """The `fields` before any test."""
        return FIELDS if self.fields == "auto" else self.fields

    @property
    def skipped(self) -> int:
        """The `skip` before any test."""
        return 0 if self.skip == "auto" else self.skip


@dataclass(frozen=True)
class Layout:
    """A recipe from a log to the two input matrices. It is stored with fitted bridges.

    What is unknown (no history yet, a missing number) is NaN beside a flag; scalers put it at the mean.
    """

    levels: dict[str, list[str]]  # of each categorical column
    flagged: list[str]  # columns with missing values
    observations: list[str]
    proxies: list[str]
    covariates: list[str]
    actions: list[str]
    lags: int
    fields: list[str]
    memory: int = 0
    memory_since: int = 0
    unconfounded_step: int | None = None
    skip: int = 0
    embedded: dict[str, list[list[float]]] = field(default_factory=dict)  # a few numbers for each of a column's levels
    dummies: list[str] = field(default_factory=list)  # stand for the columns that are their levels
    doses: list[float] | None = None  # of each action, if it is continuous
    joint: bool = False  # whether an action has several columns
    older: bool = False  # whether the proxy also holds a moving average of the steps before its lags
    sources: dict[str, list[str]] = field(default_factory=dict)  # the columns that each encoder's features stand for
    shapes: dict[str, list[int]] = field(default_factory=dict)  # of one row of each encoder's values; none for text
    encoded_width: int = 0  # of each encoder
    earlier_actions: int = 0  # how many of the last actions are covariates, and no part of the proxy
    earlier_totals: bool = False  # whether the sum of all actions before those is a covariate too

    @classmethod
    def of(cls, log: Episodes, **history: object) -> "Layout":
        frames = (log.observations, log.proxies, log.covariates)
        columns = {str(name): frame[name] for frame in frames for name in frame}
        levels = {
            name: [label(level) for level in column.cat.categories]
            for name, column in columns.items()
            if isinstance(column.dtype, pd.CategoricalDtype)
        }
        flagged = [name for name, column in columns.items() if column.isna().any()]
        observations, proxies, covariates = ([str(name) for name in frame] for frame in frames)
        history |= {"doses": None if log.dose is None else log.grid.tolist(), "joint": bool(log.action_columns)}
        return cls(levels, flagged, observations, proxies, covariates, list(log.actions), **history)  # type: ignore[arg-type]

    def with_earlier_actions(self, wanted: Lags, depth: int) -> "Layout":
        """With so many of the last actions as covariates, in episodes whose past has up to `depth` steps.

        Of all of a long past, only the last few actions get columns of their own, and the others are summed.
        """
        if wanted != "all":
            return replace(self, earlier_actions=min(wanted, depth))
        width = 1 if self.doses is not None else max(len(self.actions) - 1, 1)
        apart = min(depth, max(1, EARLIER_COLUMNS // width))
        return replace(self, earlier_actions=apart, earlier_totals=apart < depth)

    def with_encoders(self, sources: dict[str, list[str]], shapes: dict[str, list[int]], width: int) -> "Layout":
        """With `width` numbers in place of each encoder's columns."""
        names = {column: name for name, columns in sources.items() for column in columns}
        roles = {
            role: list(dict.fromkeys(names.get(each, each) for each in getattr(self, role)))
            for role in ("observations", "proxies", "covariates")
        }
        levels = {name: own for name, own in self.levels.items() if name not in names}
        flagged = [name for name in self.flagged if name not in names]
        changed: dict[str, Any] = {"sources": sources, "shapes": shapes, "levels": levels, "flagged": flagged, **roles}
        return replace(self, encoded_width=width, **changed)

    def embedding(self, log: Episodes, training: Array) -> tuple["Layout", dict[str, Array]]:
        """With many categories, and many past actions, as a few numbers each. Also those of this log's own rows.

        They are learned from the rows in the mask `training` alone.
        """
        layout, codes = self, dict[str, Array]()
        for role in ("observations", "proxies", "covariates"):
            frame = getattr(log, role)
            frame = frame[[name for name in frame if name in getattr(self, role)]] if self.sources else frame
            many = [name for name in frame if len(self.levels.get(str(name), ())) > embeddings.MANY]
            codes |= {str(name): self._codes(str(name), frame[name]) for name in many}
            if found := embeddings.dummy_codes(frame):
                name = f"{found[0][0]} to {found[0][-1]}"
                codes[name], rest = found[1], [each for each in getattr(self, role) if each not in {*found[0]}]
                changes = {"levels": layout.levels | {name: found[0]}, "dummies": [*layout.dummies, name]}
                layout = replace(layout, **changes | {role: [*rest, name]})  # type: ignore[arg-type]
        # A policy that remembers actions may tell any two apart, so then they keep a column each.
        many_past = len(self.actions) > FEW_ACTIONS and self.doses is None and not (self.memory or self.earlier_actions)
        if not (codes or (many_past and self.lags)):
            return self, {}
        plain = [name for name in layout.observations if name not in codes and name not in self.sources]
        seen, targets = layout._encode(log.observations, plain, len(log)), embeddings.outcomes(log, training)
        fitted = {
            name: embeddings.embed(own, len(layout.levels[name]), log.piece, [*targets, seen], training)
            for name, own in codes.items()
        }
        if many_past and self.lags:
            seen = np.hstack([seen, *(fitted[name].rows for name in layout.observations if name in fitted)])
            following = np.roll(seen, -1, 0)
            following[~log.has_next] = np.nan
            fitted[ACTION] = embeddings.embed(log.action, len(self.actions), log.piece, [following, seen], training)
        tables = {name: each.table.tolist() for name, each in fitted.items()}
        return replace(layout, embedded=tables), {name: each.rows for name, each in fitted.items()}

    def with_encoded_past(self, width: int) -> "Layout":
        """With `width` numbers from an encoder of the past, as the proxy's first columns."""
        sources: dict[str, list[str]] = {**self.sources, PAST: []}
        shapes = self.shapes | {PAST: list(self.pasts()[1].shape)}
        return replace(self, proxies=[PAST, *self.proxies], sources=sources, shapes=shapes, encoded_width=width)

    def taken(self, log: Episodes, own: Mapping[str, Array]) -> Array:
        """[rows, d]: the action as numbers."""
        if self.doses is not None:
            require(log.dose is not None, "The bridges read a dose. Set `action_kind` to continuous.")
            return np.append(log.grid, np.nan)[log.action, None]
        codes = np.append(pd.Index(map(label, self.actions)).get_indexer(pd.Index(log.actions)), -1)[log.action]
        if ACTION in self.embedded:
            return own[ACTION] if ACTION in own else self._looked_up(ACTION, codes)
        return codes[:, None] == np.arange(len(self.actions))

    def matrices(
        self, log: Episodes, own: Mapping[str, Array] | None = None, may_round: bool = False
    ) -> tuple[Array, Array]:
        """[rows, d] inputs of the value bridge (O, X) and of the weight bridge (Z, X).

        `own` has the numbers of embeddings and encoders. With `may_round`, large matrices may be in float32.
        """
        observation, proxy = self._blocks(log, own)
        rounds = may_round and self._is_large(log)
        return side_by_side(observation, rounds), side_by_side(proxy, rounds)

    def proxy_matrix(self, log: Episodes, own: Mapping[str, Array] | None = None, may_round: bool = False) -> Array:
        """The second of `matrices`, without the memory that the first takes."""
        _, proxy = self._blocks(log, own)
        return side_by_side(proxy, may_round and self._is_large(log))

    def _is_large(self, log: Episodes) -> bool:
        return len(log) * sum(map(len, self.names())) > ROUNDED_CELLS

    def _blocks(self, log: Episodes, own: Mapping[str, Array] | None) -> tuple[list[Block], list[Block]]:
        """The blocks of columns that make up each of the two matrices."""
        self._check_size(len(log))
        seen = self._encode(log.observations, self.observations, len(log), own)
        context = self._encode(log.covariates, self.covariates, len(log), own)
        past = {"observation": seen, "reward": log.reward[:, None]}
        past |= {"action": self.taken(log, own or {})} if self.lags or self.memory or self.earlier_actions else {}
        shared: list[Block] = [context]
        for lag in range(1, self.memory + 1):
            shared += lagged([seen, context, past["action"]], log.earlier(lag, self.memory_since))
        for lag in self._earlier_lags:
            shared += lagged([past["action"][:, self._first_label :]], log.earlier(lag))
        if self.earlier_totals:
            shared.append(total_before(past["action"][:, self._first_label :], log, self.earlier_actions))
        proxy: list[Block] = [self._encode(log.proxies, self.proxies, len(log), own)]
        for lag in range(1, self.lags + 1):
            proxy += lagged([past[name] for name in self._fields_at(lag)], log.earlier(lag))
        if self.older and self._older_fields:
            proxy.append(moving_average([past[name] for name in self._older_fields], log, self.lags))
        if self.unconfounded_step is not None:
            proxy.append(np.where((log.step == self.unconfounded_step)[:, None], seen, np.nan))
        return [seen, *shared], [*proxy, *shared]

    def names(self) -> tuple[list[str], list[str]]:
        """For each column of the two matrices, the log's column that it comes from. A flag of no history has none."""
        seen, context, width = self.encoded(self.observations), self.encoded(self.covariates), self._action_width
        past = {"observation": seen, "action": ["action"] * width, "reward": ["reward"]}

        def at_lag(names: list[str], lag: int) -> list[str]:
            return [*(f"{name}_lag{lag}" for name in names), ""]

        shared, proxy = list(context), self.encoded(self.proxies)
        for lag in range(1, self.memory + 1):
            shared += at_lag(seen + context + past["action"], lag)
        for lag in self._earlier_lags:
            shared += at_lag(past["action"][self._first_label :], lag)
        if self.earlier_totals:
            shared += ["action_total"] * (width - self._first_label)
        for lag in range(1, self.lags + 1):
            proxy += at_lag([name for field in self._fields_at(lag) for name in past[field]], lag)
        proxy += [f"{name}_older" for field in self._older_fields for name in past[field]] * self.older
        return seen + shared, proxy + seen * (self.unconfounded_step is not None) + shared

    def pasts(self) -> tuple[Past, Past]:
        """Where each of the two matrices has its past steps. The observation's are those that a policy remembers."""
        seen, context, action = (
            len(self.encoded(self.observations)),
            len(self.encoded(self.covariates)),
            self._action_width,
        )
        remembered = {"observation": seen, "covariates": context, "action": action}
        widths = {"observation": seen, "action": action, "reward": 1}
        by_lag = [self._fields_at(lag) for lag in range(1, self.lags + 1)]
        return (
            Past.of(seen + context, remembered, [list(remembered)] * self.memory),
            Past.of(len(self.encoded(self.proxies)), {name: widths[name] for name in self.fields}, by_lag),
        )

    @property
    def _action_width(self) -> int:
        return 1 if self.doses else len(self.embedded[ACTION][0] if ACTION in self.embedded else self.actions)

    def _fields_at(self, lag: int) -> list[str]:
        held = lag <= self.memory and self.memory_since == 0  # already there as a covariate
        fields = [name for name in self.fields if name == "reward" or not held]
        if lag <= self.earlier_actions or self.earlier_totals:
            fields = [name for name in fields if name != "action"]
        return [name for name in fields if name != "observation" or lag > self.skip]

    @property
    def _older_fields(self) -> list[str]:
        """What the moving average holds. Of the actions, it would weigh most those that are covariates."""
        is_held = self.earlier_totals or self.earlier_actions > self.lags
        return [name for name in self.fields if name != "action" or not is_held]

    @property
    def _earlier_lags(self) -> range:
        """Those of the earlier actions that a policy's memory does not hold already."""
        remembered = self.memory if self.memory_since == 0 else 0
        return range(remembered + 1, self.earlier_actions + 1)

    @property
    def _first_label(self) -> int:
        """The indicators of labels sum to 1, so an earlier action needs none for the first."""
        return 1 if self.doses is None else 0

    def encoded(self, names: list[str]) -> list[str]:
        """For each number that stands for these columns, the column that it comes from."""
        widths = {name: len(levels) for name, levels in self.levels.items() if yes_no(levels) is None}
        widths |= {name: len(table[0]) for name, table in self.embedded.items()}
        widths |= dict.fromkeys(self.sources, self.encoded_width)
        return [name for name in names for _ in range(widths.get(name, 1) + (name in self.flagged))]

    def _check_size(self, rows: int) -> None:
        cells = rows * sum(map(len, self.names()))
        require(
            cells <= MAX_CELLS,
            f"The encoded log would hold {cells:,} numbers, above the limit of {MAX_CELLS:,}. "
            "Use fewer proxy.lags, columns or categories.",
        )

    def _encode(
        self, frame: pd.DataFrame, names: list[str], rows: int, own: Mapping[str, Array] | None = None
    ) -> Array:
        blocks: list[Array] = [np.empty((rows, 0))]
        for name in names:
            for needed in self.levels[name] if name in self.dummies else self.sources.get(name, [name]):
                require(needed in frame, f"The bridges read column {needed!r}, which this log lacks. Add it.")
            if own and name in own:
                blocks.append(own[name])
            elif name in self.dummies:
                blocks.append(self._looked_up(name, embeddings.place_among(frame[self.levels[name]])))
            elif name in self.embedded:
                blocks.append(self._looked_up(name, self._codes(name, frame[name])))
            elif name in self.levels:
                blocks.append(self._one_hot(name, frame[name]))
            else:
                blocks.append(frame[name].to_numpy(float)[:, None])
            if name in self.flagged:
                blocks.append(frame[name].isna().to_numpy()[:, None])
        return side_by_side(blocks)

    def _codes(self, name: str, column: "pd.Series[float]") -> Array:
        """Each row's level, or -1 where it is missing. An embedding takes a new level for the average one."""
        codes, found = pd.factorize(column)
        places = pd.Index(map(label, self.levels[name])).get_indexer(pd.Index([label(level) for level in found]))
        if (places < 0).any() and name not in self.embedded:
            raise PomlError(
                f"Column {name!r} holds {found[int(places.argmin())]!r}, which the bridges never saw. Fit them again."
            )
        return np.append(places, -1)[codes]

    def _looked_up(self, name: str, codes: Array) -> Array:
        return np.pad(self.embedded[name], ((0, 1), (0, 0)))[codes]

    def _one_hot(self, name: str, column: "pd.Series[float]") -> Array:
        level, truths = self._codes(name, column), yes_no(self.levels[name])
        if truths is not None:  # the same numbers as a column of 0 and 1
            return np.append(truths, np.nan)[level][:, None]
        hot: Array = level[:, None] == np.arange(len(self.levels[name]))
        return hot
