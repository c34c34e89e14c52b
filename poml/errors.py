"""The one error that poml raises on purpose."""

import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

_NOT_THEIRS = (str(Path(__file__).parent), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


class PomlError(ValueError):
    """Bad input or a fit that cannot go on. The message names the cause and the mend."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise PomlError(message)


@contextmanager
def blaming(part: str) -> Iterator[None]:
    """An error in a user's own code becomes one that names that part, and the line of theirs that raised it."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if not frame.filename.startswith(_NOT_THEIRS)]
        place = f" in {Path(theirs[-1].filename).name}, line {theirs[-1].lineno}" if theirs else ""
        cause = str(error) if isinstance(error, PomlError) else f"{type(error).__name__}: {error}"
        raise PomlError(f"Your {part} failed{place}. {cause}") from error


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise PomlError(
            f"{name} is {value!r}; choose one of {', '.join(map(str, choices))}.{suggestion(value, choices)}"
        )


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that names the nearest choice, if one is near."""
    spelt = {str(choice).lower(): str(choice) for choice in sorted(choices, key=str)}
    tails = [choice for choice in spelt if choice.endswith(f".{word}")]  # as in lr for trainer.lr
    return "".join(
        f" Did you mean {spelt[near]!r}?" for near in tails[:1] or get_close_matches(str(word).lower(), spelt, 1)
    )


def require_count(name: str, value: object, least: int = 1) -> None:
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    require(whole and value >= least, f"{name} is {value!r}; give a whole number of at least {least}.")  # type: ignore[operator]


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    valid = isinstance(value, int | float) and (0 < value < float("inf") or (or_zero and value == 0))
    require(valid, f"{name} is {value!r}; give a number {'of at least' if or_zero else 'above'} 0.")
