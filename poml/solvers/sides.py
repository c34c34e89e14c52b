"""The two bridges, by name."""

from enum import StrEnum


class Side(StrEnum):
    VALUE = "value"
    WEIGHT = "weight"


VALUE = Side.VALUE
WEIGHT = Side.WEIGHT
SIDES = (VALUE, WEIGHT)
