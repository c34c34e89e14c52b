"""The one error that poml raises on purpose."""


class PomlError(ValueError):
    """Bad input or a fit that cannot go on. The message names the cause and the mend."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise PomlError(message)


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    require(value in choices, f"{name} is {value!r}; choose one of {', '.join(map(str, choices))}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    require(whole and value >= least, f"{name} is {value!r}; give a whole number of at least {least}.")  # type: ignore[operator]


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    valid = isinstance(value, int | float) and (0 < value < float("inf") or (or_zero and value == 0))
    require(valid, f"{name} is {value!r}; give a number {'of at least' if or_zero else 'above'} 0.")
