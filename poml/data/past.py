"""Where the past steps lie in a bridge's input matrix, for a network that reads them as a sequence."""

from dataclasses import dataclass, field

ABSENT = -1


@dataclass(frozen=True)
class Past:
    """Column numbers, with the oldest step first. By default there is no past."""

    columns: list[list[int]] = field(default_factory=list)  # [lags][fields]; `ABSENT` where a step lacks a field
    flags: list[int] = field(default_factory=list)  # [lags]: the column that is 1 in a row with no such step

    @classmethod
    def of(cls, start: int, widths: dict[str, int], fields_by_lag: list[list[str]]) -> "Past":
        """For steps that lie side by side from column `start`, the last step first, and each with its flag behind it.

        Args:
            widths: The number of columns of each field.
            fields_by_lag: The fields that each step has.
        """
        columns, flags = [], []
        for fields in fields_by_lag:
            places = {}
            for name in fields:
                places[name] = list(range(start, start + widths[name]))
                start += widths[name]
            columns.append([place for name, width in widths.items() for place in places.get(name, [ABSENT] * width)])
            flags.append(start)
            start += 1
        return cls(columns[::-1], flags[::-1])

    @property
    def shape(self) -> tuple[int, int]:
        """(lags, fields)."""
        return len(self.flags), len(self.columns[0]) if self.columns else 0

    @property
    def width(self) -> int:
        """How many columns of the matrix it takes."""
        return len(self.flags) + sum(place != ABSENT for step in self.columns for place in step)
