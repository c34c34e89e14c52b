"""The two bridges, by name."""

from enum import StrEnum


class Side(StrEnum):
    VALUE = "value"
    WEIGHT = "weight"


VALUE, WEIGHT = SIDES = Side.VALUE, Side.WEIGHT
