"""Checks the fields of a dataclass of settings against their annotations, with pydantic."""

import re
from dataclasses import fields
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from poml.errors import PomlError, suggestion

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, ge=0)]
PositiveCount = Annotated[int, Field(strict=True, ge=1)]
# In place of pydantic's words, by the type of its error.
PLAINER = {
    "int_type": "be a whole number, with no decimal point or exponent",
    "float_type": "be a number",
    "bool_type": "be true or false",
    "bool_parsing": "be true or false",
    "less_than": "be a share below 1",
}


def validate(settings: Any, prefix: str = "") -> None:
    """Converts each flag, choice and number in place, or refuses it by its name in a config. `off` becomes False."""
    for name, adapter in _adapters(type(settings)).items():  # type: ignore[arg-type]
        value = getattr(settings, name)
        if isinstance(value, np.generic):
            value = value.item()
        try:
            object.__setattr__(settings, name, adapter.validate_python(value))
        except ValidationError as error:
            wants = [PLAINER.get(each["type"], each["msg"].removeprefix("Input should ")) for each in error.errors()]
            wanted = ", or ".join(dict.fromkeys(wants))
            hint = suggestion(value, re.findall(r"'(\w\S*?)'", wanted))
            raise PomlError(f"{prefix}{name} is {value!r}; it should {wanted}.{hint}") from None


@cache
def _adapters(kind: type) -> dict[str, TypeAdapter[Any]]:
    config = ConfigDict(arbitrary_types_allowed=True)
    annotations: dict[str, Any] = {field.name: field.type for field in fields(kind)}
    return {name: TypeAdapter(each, config=config) for name, each in annotations.items() if _is_plain(each)}


def _is_plain(annotation: Any) -> bool:
    """Whether it allows a flag, a choice or one of the numbers above. Parts such as a network check themselves."""
    if annotation is bool or get_origin(annotation) in (Annotated, Literal):
        return True
    return any(map(_is_plain, get_args(annotation)))
