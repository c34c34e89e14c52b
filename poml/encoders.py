"""Encoders: modules that map a column's raw values to features [rows, d].

An image column comes as a float tensor [rows, …] in its own shape and units. Text comes as a list of strings, and
plain columns as a tensor [rows, columns]. `poml.evaluate(encoders=…)` takes these, or any `torch.nn.Module`.
"""

import re
import sys
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any
from zlib import crc32

import torch
from torch import Tensor, nn

from poml.bases.training_modes import Frozen
from poml.errors import require, require_count
from poml.io.text_models import locate, pieces_of, sentence_model

__all__ = ["CNN", "Frozen", "Pretrained", "Words"]

LAST_SIDE = 8  # an image is halved until no side is longer
NEGATIONS = r"no|not|never|without|denies|denied|neither|nor|none|.*n['’]t"
LONGEST = 2000  # words of a text that are read
UNMARKED_WORD = r"\w+(?:['’]\w+)?|[.,;:!?]"  # `\w` matches no combining mark, such as a vowel sign
UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Burmese and Khmer


class CNN(nn.Module):
    """A small network for images of `shape`, which may be left to poml. It gives 2·`width` features.

    Two more channels tell each pixel's place. The features are each channel's mean and maximum.
    """

    def __init__(self, shape: Sequence[int] | None = None, width: int = 32) -> None:
        super().__init__()
        require_count("encoder.width", width, 2)
        self.shape, self.width = shape and list(shape), width
        if shape is None:
            return
        self.channels_last = len(shape) == 3 and shape[2] < shape[0]
        channels, *sides = self._as_planes(torch.empty(1, *shape)).shape[1:]
        self.scaling = nn.BatchNorm2d(channels, affine=False, momentum=None)
        self.stack, side = nn.Sequential(nn.Conv2d(channels + 2, width // 2, 4, 2, 1), nn.ReLU()), max(sides) // 2
        sizes = [width // 2]
        while side > LAST_SIDE:
            self.stack.extend([nn.Conv2d(sizes[-1], width, 3, 2, 1), nn.ReLU()])
            side, sizes = -(-side // 2), [*sizes, width]
        self.stack.extend([nn.Conv2d(sizes[-1], width, 3, 1, 1), nn.ReLU()])

    def forward(self, images: Tensor) -> Tensor:
        """[rows, *shape] -> [rows, 2·width]."""
        require(self.shape, "This CNN has no shape yet. Give CNN(shape), or pass it to poml.evaluate.")
        planes = self.scaling(self._as_planes(images))
        places = torch.meshgrid(*(torch.linspace(-1, 1, side).to(planes) for side in planes.shape[2:]), indexing="ij")
        planes = torch.cat([planes, torch.stack(places).expand(len(planes), -1, -1, -1)], 1)
        maps = self.stack(planes.contiguous(memory_format=torch.channels_last))
        return torch.cat([maps.mean((2, 3)), maps.amax((2, 3))], 1)

    def _as_planes(self, images: Tensor) -> Tensor:
        return images[:, None] if images.ndim == 3 else images.movedim(3, 1) if self.channels_last else images


class Words(nn.Module):
    """Text as the sum of `width` learned numbers for each word and pair of words. It needs no download.

    Terms share `buckets` rows by a hash. After an English negation, words are other terms until the clause ends.
    """

    def __init__(self, width: int = 16, buckets: int = 8192) -> None:
        super().__init__()
        require_count("encoder.width", width)
        require_count("encoder.buckets", buckets)
        self.width, self.buckets = width, buckets
        self.bag, self.mix = (
            nn.EmbeddingBag(buckets, width, mode="sum"),
            nn.Sequential(nn.Linear(width, width), nn.SiLU()),
        )
        nn.init.zeros_(self.bag.weight)  # so that a word that training never met counts for nothing
        # The weights suit one way of splitting words, so it is stored with them.
        self.register_buffer("keeps_marks", torch.tensor(True))

    def forward(self, texts: Sequence[str]) -> Tensor:
        """[rows] -> [rows, 2·width]."""
        keeps_marks, device = bool(self.get_buffer("keeps_marks")), self.bag.weight.device
        terms = [_terms(text, keeps_marks) for text in texts]
        hashes = torch.tensor([each for own in terms for each in own], dtype=torch.long, device=device)
        offsets = torch.tensor([0, *map(len, terms[:-1])], device=device).cumsum(0)
        sums = self.bag(hashes % self.buckets, offsets) / 8
        return torch.cat([sums, self.mix(sums)], 1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **named: Any) -> None:
        if f"{prefix}bag.weight" in state_dict:  # those of earlier releases were learned without the marks
            state_dict.setdefault(f"{prefix}keeps_marks", torch.tensor(False))
        super()._load_from_state_dict(state_dict, prefix, *others, **named)


class Pretrained(nn.Module):
    """Text through a frozen sentence-transformers model. No code and no pickle of the model's is loaded.

    It needs the extra poml-ope[text]. Stored bridges keep the name and the revision, and not the weights.

    Args:
        model: A name on the hub, or a folder.
        revision: A commit on the hub, or the digest of a folder's files. None takes the one that is there at first use.
        whole: Whether a text that is too long for the model is read in pieces, and averaged. If not, its end is cut.
    """

    def __init__(
        self, model: str = "sentence-transformers/all-MiniLM-L6-v2", revision: str | None = None, whole: bool = True
    ) -> None:
        super().__init__()
        self.model, self.revision, self.whole = str(model), revision, whole
        self.register_buffer("place", torch.zeros(0), persistent=False)  # follows the device

    def forward(self, texts: Sequence[str]) -> Tensor:
        """[rows] -> [rows, the model's width]."""
        if self.revision is None:
            _, self.revision = locate(self.model, None)
        model = _sentence_model(self.model, str(self.get_buffer("place").device), self.revision)
        split_texts = [pieces_of(text, model) if self.whole else [text] for text in texts]
        all_pieces = [piece for pieces in split_texts for piece in pieces]
        embeddings = model.encode(all_pieces, convert_to_tensor=True, show_progress_bar=False).float().clone()
        means = []
        for pieces, own in zip(split_texts, embeddings.split(list(map(len, split_texts))), strict=True):
            lengths = own.new_tensor([max(len(piece), 1) for piece in pieces])
            means.append(lengths / lengths.sum() @ own)
        return torch.stack(means)


@lru_cache(1 << 16)
def _terms(text: str, keeps_marks: bool) -> list[int]:
    text, pattern = text.casefold(), UNMARKED_WORD
    if keeps_marks and not text.isascii():
        text, pattern = unicodedata.normalize("NFC", text), _marked_word()
    words, negated = [], False
    for word in re.findall(pattern, text)[:LONGEST]:
        negated = negated and word not in ".,;:!?" and word != "but"
        words.append(f"not {word}" if negated else word)
        negated = negated or bool(re.fullmatch(NEGATIONS, word))
    return [crc32(term.encode(errors="replace")) for term in (*words, *map(" ".join, pairwise(words)))]


@cache
def _marked_word() -> str:
    """A pattern that keeps a word's marks. In a script with no spaces a mark ends a word, or a clause would be one."""
    characters = map(chr, range(sys.maxunicode + 1))
    marks = "".join(each for each in characters if unicodedata.category(each).startswith("M"))
    letters = rf"\w[\w{marks}]*"
    return rf"(?:(?=\w)[{UNSPACED}])+[{marks}]*|{letters}(?:['’]{letters})?|[.,;:!?]"


@cache
def _sentence_model(name: str, device: str, revision: str) -> Any:
    folder, found = locate(name, revision)
    require(
        found == revision,
        f"The model {name!r} has changed since this encoder was fitted. Put the earlier one back, or fit again.",
    )
    return sentence_model(folder, name, device)
