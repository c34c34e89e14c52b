"""Encoders of images, text and other columns, fitted inside a fold.

An encoder learns to predict the actions and rewards around a row, and its predictions take the column's place. It
could memorise a row's own action or reward, which would break the observation's role. So it learns from half of the
training episodes, and the bridges from the other half.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.features import Affine, Chain, Columns
from poml.data.episodes import Episodes, folded
from poml.data.media import kind_of
from poml.data.readers.reading import ROLES
from poml.encoders import CNN, Frozen, Words
from poml.errors import PomlError, require, suggestion
from poml.sampling import Batch
from poml.solvers.features.factors import signs_of
from poml.solvers.features.learned import returns_of
from poml.solvers.features.regression import ridge, signed, standardised
from poml.solvers.features.warm_up import Lessons, regress
from poml.solvers.monitor import Context

Encoders = Mapping[str | tuple[str, ...], nn.Module | Callable[..., nn.Module]]
DEFAULTS: dict[str, Callable[[], nn.Module]] = {"image": CNN, "text": Words}
FEATURES = 6  # that stand for a column
LESSONS = Lessons(steps=900, lr=5e-3, batch=128, round=60, patience=3, group_penalty=False)
CHUNK_VALUES = 1 << 19


@dataclass(frozen=True, eq=False)
class ColumnEncoder:
    """Some columns of one role, and their encoder as the user gave it."""

    name: str  # that stands for the columns
    role: str
    columns: list[str]
    shape: list[int]  # of one row's values; none for text
    given: Any
    frozen: tuple[nn.Module, Tensor] | None  # if it has nothing to learn: itself, and its features of every row
    trainable: list[str]  # its parameters
    steps: int  # of minimax training, after the regression

    @classmethod
    def of(
        cls, name: str, role: str, frame: pd.DataFrame, given: Any, steps: int, device: torch.device
    ) -> "ColumnEncoder":
        """It is tried on two rows, so that a mistake shows at once."""
        sample = raw_values(cells_of(frame.iloc[:2]), device)
        shape = list(sample.shape[1:]) if isinstance(sample, Tensor) else []
        try:
            with Context().seeded("encoder", device), torch.no_grad():
                module = _made(given, shape).to(device).eval()
                module(sample).flatten(1).view(len(sample), -1)
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            values = f"a float tensor [rows, {', '.join(map(str, shape))}]" if shape else "a list of strings"
            raise PomlError(
                f"The encoder of {name!r} fails ({error}). Give a torch.nn.Module, or a function that makes one. It "
                f"must map {values} to [rows, features]."
            ) from error
        trainable = [key for key, each in module.named_parameters() if each.requires_grad]
        frozen = None if trainable else (module, features_of(module, frame, device))
        return cls(name, role, list(map(str, frame)), shape, given, frozen, trainable, steps * bool(trainable))


def encoders_for(log: Episodes, given: Encoders | None, steps: int, device: torch.device) -> dict[str, ColumnEncoder]:
    """By the name that stands for their columns. A key of `given` is a column, several, a role, `image` or `text`."""
    given, roles = dict(given or {}), {str(name): role for role in ROLES for name in getattr(log, role)}
    kinds = {name: kind_of(getattr(log, role)[name]) for name, role in roles.items()}
    wanted: dict[tuple[str, ...], Any] = {
        (name,): given.get(kind, DEFAULTS[kind]) for name, kind in kinds.items() if kind
    }
    for key in (key for key in given if key not in DEFAULTS or key in roles):
        columns = _columns(key, roles)
        require(columns, f"`encoders` names {key!r}, which is no role and no column with one.{suggestion(key, roles)}")
        require(
            len({roles[name] for name in columns}) == 1 and (len(columns) == 1 or not any(map(kinds.get, columns))),
            f"An encoder reads one image, one text, or plain columns of one role, but {key!r} is {columns[:5]}.",
        )
        wanted[columns] = given[key]
    named = [name for columns in wanted for name in columns]
    require(len(set(named)) == len(named), "A column has two encoders. Give each column at most one.")
    found = {}
    for columns, encoder in wanted.items():
        name = columns[0] if len(columns) == 1 else f"{columns[0]} to {columns[-1]}"
        role = roles[columns[0]]
        found[name] = ColumnEncoder.of(name, role, getattr(log, role)[list(columns)], encoder, steps, device)
    return found


def maker_of(
    given: Encoders, columns: list[str], shape: list[int], roles: dict[str, str]
) -> Callable[[int], nn.Module] | None:
    """For loading: what makes the user's own module that encoded some columns."""
    keys = [key for key in given if list(_columns(key, roles)) == columns] or ["image" if shape else "text"]
    return (lambda _: _made(given[keys[0]], shape)) if keys[0] in given else None


def fit_encoder(encoder: ColumnEncoder, log: Episodes, train: Batch, context: Context) -> tuple[nn.Module, Tensor]:
    """A module that gives `FEATURES` numbers, and those of every row of the log."""
    frame, device = getattr(log, encoder.role)[encoder.columns], train.row.device
    weight, targets = train.weight / train.weight.sum(), _targets(train)
    if encoder.frozen is None:
        with context.seeded("encoder", device):
            module = _made(encoder.given, encoder.shape).to(device)
        held_out, values = (
            train.episode.unique(return_inverse=True)[1] % 6 == 0,
            cells_of(frame)[train.row.cpu().numpy()],
        )
        regress(
            module, lambda rows: raw_values(values[rows.cpu().numpy()], device), targets, held_out, LESSONS, context
        )
    module, features = encoder.frozen or (module, features_of(module, frame, device))
    head = ridge(features[train.row], targets, weight)
    predicted = Affine(head)(features[train.row]).double()
    axes = signed(torch.linalg.eigh((predicted.T * weight) @ predicted).eigenvectors.flip(1)[:, :FEATURES])
    last = Affine(nn.functional.pad(head @ axes, (0, FEATURES - axes.shape[1])))
    return Chain([module, Columns(0, None), last]), last(features)


def raw_values(cells: Any, device: torch.device) -> Any:
    """As an encoder gets them."""
    if cells.dtype == object and isinstance(cells[0], str):
        return list(cells)
    return torch.as_tensor((np.stack(cells) if cells.dtype == object else cells).astype(np.float32), device=device)


@torch.no_grad()
def features_of(module: nn.Module, frame: pd.DataFrame, device: torch.device) -> Tensor:
    """Of every row. A text that many rows have is encoded once."""
    places = slice(None)
    if kind_of(frame.iloc[:, 0]) == "text":
        places = pd.factorize(cells_of(frame))[0]
        frame = frame.iloc[np.unique(places, return_index=True)[1]]
    features = torch.cat([module.eval()(raw_values(each, device)).flatten(1).float() for each in chunks_of(frame)])
    require(features.isfinite().all(), f"The encoder of {frame.columns[0]!r} gives NaN. Fill in what is missing.")
    return features[places]


def chunks_of(frame: pd.DataFrame) -> list[Any]:
    """Its cells, so many rows at a time as keep the memory small."""
    cells = cells_of(frame)
    return np.array_split(cells, -(-len(cells) // min(1024, max(1, CHUNK_VALUES // np.size(cells[0])))))


def cells_of(frame: pd.DataFrame) -> Any:
    """One entry a row: an image, a text, or the numbers of plain columns."""
    if kind_of(frame.iloc[:, 0]):
        return frame.iloc[:, 0].to_numpy()
    return np.column_stack([own.cat.codes if own.dtype == "category" else own for _, own in frame.items()]).astype(
        np.float32
    )


def _columns(key: str | tuple[str, ...], roles: dict[str, str]) -> tuple[str, ...]:
    """Empty if a name fits nothing. A name also stands for the columns that its vector was spread to."""
    columns: list[str] = []
    for name in map(folded, [key] if isinstance(key, str) else key):
        own = [each for each in roles if folded(each) == name]
        own = own or [
            each for each, role in roles.items() if name in (role, ROLES[role], folded(each).rpartition("_")[0])
        ]
        if not own:
            return ()
        columns += own
    return tuple(columns)


def _made(encoder: Any, shape: list[int]) -> nn.Module:
    """A factory may take the shape of one row's values. A module is copied, so that the user's own stays as it is."""
    module = (
        copy.deepcopy(encoder) if isinstance(encoder, nn.Module) else encoder(*[tuple(shape)] * _takes_one(encoder))
    )
    if type(module) is CNN and module.shape is None:
        module = CNN(shape, module.width)
    elif type(module) is Words and _is_blank(module):  # its first weights come from the seed
        module = Words(module.width, module.buckets)
    return (module.requires_grad_(False) if isinstance(module, Frozen) else module).float()


def _is_blank(words: Words) -> bool:
    """Whether it is as it was made: it knows no word, and all of it may train."""
    return not words.bag.weight.any() and all(each.requires_grad for each in words.parameters())


def _takes_one(factory: Callable[..., Any]) -> bool:
    try:
        inspect.signature(factory).bind()
    except TypeError:
        return True
    return False


def _targets(train: Batch) -> Tensor:
    """A transition's own action and reward, its return, and the same of the steps before and after it."""
    train = replace(train, weight=train.weight / train.weight.sum())
    own = torch.cat([signs_of(train), standardised(returns_of(train)[train.row, None], train.weight).float()], 1)
    by_row, goes_on = own.new_zeros(len(train.observation), own.shape[1]), train.next_row != train.row
    after = by_row.index_put((train.row,), own)[train.next_row] * goes_on[:, None]
    before = by_row.index_put((train.next_row[goes_on],), own[goes_on])[train.row]
    return torch.cat([own, after / 2, before / 2], 1) if goes_on.any() else own
