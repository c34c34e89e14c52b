"""A table of untouched cells, and where it came from."""

from dataclasses import dataclass, field

import pandas as pd

from poml.data.episodes import Source

NOT_UTF8 = "The file is not UTF-8, and was read as Windows-1252. If labels look wrong, set encoding."
ValueLabels = dict[str, dict[float, str]]  # by column and code


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    source: Source
    notes: list[str]
    labels: ValueLabels = field(default_factory=dict)  # of a Stata or SPSS file

    @property
    def guessed_encoding(self) -> bool:
        return NOT_UTF8 in self.notes
