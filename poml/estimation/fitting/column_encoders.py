"""Encoders of images, text and other columns, fitted inside a fold.

An encoder learns to predict the actions and rewards around a row, and its predictions take the column's place. It
could memorise a row's own action or reward, which would break the observation's role. So it learns from half of the
training episodes, and the bridges from the other half.
"""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.modules import Affine, Chain, Columns
from poml.bases.training_modes import ready_to_train
from poml.data.episodes import Episodes, folded
from poml.data.media import kind_of
from poml.data.readers.reading import ROLES
from poml.data.roles import PAST
from poml.encoders import CNN, Words
from poml.errors import PomlError, require, suggestion
from poml.sampling import Batch
from poml.sampling.summaries import logged_returns
from poml.solvers.context import Context
from poml.solvers.features.factors import signs_of
from poml.solvers.features.regression import ridge, signed, standardised
from poml.solvers.features.warm_up import RegressionConfig, regress

Encoders = Mapping[str | tuple[str, ...], nn.Module | Callable[..., nn.Module]]
DEFAULT_ENCODERS: dict[str, Callable[[], nn.Module]] = {"image": CNN, "text": Words}
FEATURES = 6  # how many numbers take an encoded column's place
REGRESSION = RegressionConfig(steps=900, lr=5e-3, batch=128, round=60, patience=3, group_penalty=False)
HELD_OUT_EVERY = 6  # one in so many of an encoder's episodes decides when its regression stops
NEIGHBOUR_WEIGHT = 0.5  # of the targets from the steps before and after a row, against the row's own
CHUNK_ROWS, CHUNK_VALUES = 1024, 2**19  # the most that an encoder reads at once


@dataclass(frozen=True, eq=False)
class ColumnEncoder:
    """Some columns of one role, and their encoder as the user gave it."""

    name: str  # stands for the columns in the layout
    role: str  # "observations", "proxies" or "covariates"
    columns: list[str]
    shape: list[int]  # the shape of one row's values, which is empty for text
    given: Any  # a module, or a function that makes one
    frozen: tuple[nn.Module, Tensor] | None  # if it has nothing to learn: the module, and its features of every row
    trainable: list[str]  # the names of the parameters that it learns
    steps: int  # how many steps of minimax training follow the regression

    @classmethod
    def of(
        cls, name: str, role: str, frame: pd.DataFrame, given: Any, steps: int, device: torch.device
    ) -> "ColumnEncoder":
        """The encoder of a frame's columns. It is tried on two rows, so that a mistake shows at once."""
        sample = raw_values(cells_of(frame.iloc[:2]), device)
        shape = list(sample.shape[1:]) if isinstance(sample, Tensor) else []
        try:
            with Context().seeded("encoder", device), torch.no_grad():
                module = new_module(given, shape).to(device).eval()
                module(sample).flatten(1).view(len(sample), -1)
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            values = f"a float tensor [rows, {', '.join(map(str, shape))}]" if shape else "a list of strings"
            if name == PAST:
                values = "the past [rows, lags, fields] and its mask [rows, lags]"
            raise PomlError(
                f"The encoder of {name!r} fails ({error}). Give a torch.nn.Module, or a function that makes one. It "
                f"must map {values} to [rows, features]."
            ) from error

        columns = [str(column) for column in frame]
        trainable = [key for key, parameter in module.named_parameters() if parameter.requires_grad]
        if trainable:
            return cls(name, role, columns, shape, given, frozen=None, trainable=trainable, steps=steps)
        frozen = (module, features_of(module, frame, device))
        return cls(name, role, columns, shape, given, frozen=frozen, trainable=[], steps=0)


def encoders_for(log: Episodes, given: Encoders | None, steps: int, device: torch.device) -> dict[str, ColumnEncoder]:
    """All of a log's encoders, by the name that stands for their columns.

    A key of `given` is a column, several columns, a role, `image` or `text`. Images and text that it does not name get
    the default encoders.
    """
    roles = {}
    for role in ROLES:
        for column in getattr(log, role):
            roles[str(column)] = role
    kinds = {column: kind_of(getattr(log, role)[column]) for column, role in roles.items()}

    encoders = {}
    for columns, encoder in _encoders_by_columns(dict(given or {}), roles, kinds).items():
        name = columns[0] if len(columns) == 1 else f"{columns[0]} to {columns[-1]}"
        role = roles[columns[0]]
        encoders[name] = ColumnEncoder.of(name, role, getattr(log, role)[list(columns)], encoder, steps, device)
    return encoders


def _encoders_by_columns(
    given: Encoders, roles: dict[str, str], kinds: Mapping[str, str | None]
) -> dict[tuple[str, ...], Any]:
    """Which encoder reads which columns. `kinds` says of each column whether it is an image or a text."""
    by_columns: dict[tuple[str, ...], Any] = {}
    for column, kind in kinds.items():
        if kind:
            by_columns[(column,)] = given.get(kind, DEFAULT_ENCODERS[kind])

    for key, encoder in given.items():
        if key in (*DEFAULT_ENCODERS, PAST) and key not in roles:  # it names no column
            continue
        columns = _columns_named(key, roles)
        require(columns, f"`encoders` names {key!r}, which is no role and no column with one.{suggestion(key, roles)}")
        have_one_role = len({roles[column] for column in columns}) == 1
        are_plain = not any(kinds[column] for column in columns)
        require(
            have_one_role and (len(columns) == 1 or are_plain),
            f"An encoder reads one image, one text, or plain columns of one role, but {key!r} is {columns[:5]}.",
        )
        by_columns[columns] = encoder

    encoded = [column for columns in by_columns for column in columns]
    require(len(set(encoded)) == len(encoded), "A column has two encoders. Give each column at most one.")
    return by_columns


def maker_of(
    given: Encoders, columns: list[str], shape: list[int], roles: dict[str, str]
) -> Callable[[int], nn.Module] | None:
    """For loading: a function that makes the user's own encoder of some columns, or None if `given` has none."""
    keys = [key for key in given if list(_columns_named(key, roles)) == columns]
    kind = "image" if shape else "text"
    key = PAST if not columns else keys[0] if keys else kind
    if key not in given:
        return None
    return lambda _inputs: new_module(given[key], shape)


def fit_encoder(
    encoder: ColumnEncoder, frame: pd.DataFrame, train: Batch, context: Context
) -> tuple[nn.Module, Tensor]:
    """Fits an encoder to predict `_targets`, and reduces its predictions to their leading principal components.

    Returns:
        A module from raw values to `FEATURES` numbers, and those numbers [rows, FEATURES] for each row of `frame`.
    """
    targets = _targets(train)
    if encoder.frozen is None:
        module = _trained_module(encoder, frame, targets, train, context)
        features = features_of(module, frame, train.row.device)
    else:
        module, features = encoder.frozen
    head = _reduced_rank_head(features[train.row], targets, train.weight / train.weight.sum())
    return Chain([module, Columns(0, None), head]), head(features)


def _trained_module(
    encoder: ColumnEncoder, frame: pd.DataFrame, targets: Tensor, train: Batch, context: Context
) -> nn.Module:
    """A new copy of an encoder, trained by regression on the targets."""
    device = train.row.device
    with context.seeded("encoder", device):
        module = new_module(encoder.given, encoder.shape).to(device)
    _, episode = train.episode.unique(return_inverse=True)
    held_out = episode % HELD_OUT_EVERY == 0
    cells = cells_of(frame)[train.row.cpu().numpy()]
    regress(module, lambda rows: raw_values(cells[rows.cpu().numpy()], device), targets, held_out, REGRESSION, context)
    return module


def _reduced_rank_head(features: Tensor, targets: Tensor, weight: Tensor) -> Affine:
    """Reduced-rank regression: a ridge regression, and then the `FEATURES` principal axes of its predictions.

    With fewer targets than `FEATURES`, the last outputs are 0.
    """
    coefficients = ridge(features, targets, weight)
    predictions = Affine(coefficients)(features).double()
    eigenvectors = torch.linalg.eigh((predictions.T * weight) @ predictions).eigenvectors
    axes = signed(eigenvectors.flip(1)[:, :FEATURES])
    return Affine(nn.functional.pad(coefficients @ axes, (0, FEATURES - axes.shape[1])))


def raw_values(cells: Any, device: torch.device) -> Any:
    """Cells as an encoder gets them: a list of strings, or a float32 tensor [rows, …]."""
    if cells.dtype == object:
        if isinstance(cells[0], str):
            return list(cells)
        cells = np.stack(cells)
    return torch.as_tensor(cells.astype(np.float32), device=device)


@torch.no_grad()
def features_of(module: nn.Module, frame: pd.DataFrame, device: torch.device) -> Tensor:
    """[rows, features]: an encoder's output for every row. A text that many rows have is encoded once."""
    places = slice(None)  # each row's place among those that are encoded
    if kind_of(frame.iloc[:, 0]) == "text":
        places, _ = pd.factorize(cells_of(frame))
        _, first_rows = np.unique(places, return_index=True)
        frame = frame.iloc[first_rows]
    module.eval()
    features = torch.cat([module(raw_values(chunk, device)).flatten(1).float() for chunk in chunks_of(frame)])
    require(features.isfinite().all(), f"The encoder of {frame.columns[0]!r} gives NaN. Fill in what is missing.")
    return features[places]


def chunks_of(frame: pd.DataFrame) -> list[Any]:
    """A frame's cells, in chunks of rows that keep the memory small."""
    cells = cells_of(frame)
    rows_per_chunk = min(CHUNK_ROWS, max(1, CHUNK_VALUES // np.size(cells[0])))
    return np.array_split(cells, math.ceil(len(cells) / rows_per_chunk))


def cells_of(frame: pd.DataFrame) -> Any:
    """An array with one entry for each row: an image, a text, or the numbers of plain columns."""
    if kind_of(frame.iloc[:, 0]):
        return frame.iloc[:, 0].to_numpy()
    numbers = [column.cat.codes if column.dtype == "category" else column for _, column in frame.items()]
    return np.column_stack(numbers).astype(np.float32)


def _columns_named(key: str | tuple[str, ...], roles: dict[str, str]) -> tuple[str, ...]:
    """The columns that a key of `encoders` stands for. There are none if any of its names fits nothing.

    A name is a column's. Failing that, it is a role, or a vector that was spread to the columns name_0, name_1, ….
    """
    names = [key] if isinstance(key, str) else key
    columns: list[str] = []
    for name in map(folded, names):
        matches = [column for column in roles if folded(column) == name]
        if not matches:
            for column, role in roles.items():
                vector_name, _, _ = folded(column).rpartition("_")
                if name in (role, ROLES[role], vector_name):
                    matches.append(column)
        if not matches:
            return ()
        columns += matches
    return tuple(columns)


def new_module(encoder: Any, shape: list[int]) -> nn.Module:
    """A module to fit, from a module or from a function that may take the shape of one row's values."""
    if isinstance(encoder, nn.Module):
        module = copy.deepcopy(encoder)  # the user's own stays as it is
    elif _needs_an_argument(encoder):
        module = encoder(tuple(shape))
    else:
        module = encoder()

    if type(module) is CNN and module.shape is None:
        module = CNN(shape, module.width)
    elif type(module) is Words and _is_blank(module):  # its first weights come from the seed
        module = Words(module.width, module.buckets)
    return ready_to_train(module)


def _is_blank(words: Words) -> bool:
    """Whether a `Words` encoder is as it was made: it knows no word, and all of it may train."""
    return not words.bag.weight.any() and all(parameter.requires_grad for parameter in words.parameters())


def _needs_an_argument(factory: Callable[..., Any]) -> bool:
    try:
        inspect.signature(factory).bind()
    except TypeError:
        return True
    return False


def _targets(train: Batch) -> Tensor:
    """[n, targets]: a transition's action, reward and return, and those of the steps after and before it."""
    train = replace(train, weight=train.weight / train.weight.sum())
    returns = standardised(logged_returns(train)[train.row, None], train.weight).float()
    present = torch.cat([signs_of(train), returns], 1)
    continues = train.next_row != train.row
    if not continues.any():
        return present

    # Where there is no such step, its targets are 0.
    zeros_by_row = present.new_zeros(len(train.observation), present.shape[1])
    after = zeros_by_row.index_put((train.row,), present)[train.next_row] * continues[:, None]
    before = zeros_by_row.index_put((train.next_row[continues],), present[continues])[train.row]
    return torch.cat([present, after * NEIGHBOUR_WEIGHT, before * NEIGHBOUR_WEIGHT], 1)
