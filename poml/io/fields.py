"""What every dataclass of settings does first."""

from dataclasses import fields
from typing import Any

import numpy as np

from poml.errors import require_choice

FLAGS: dict[object, tuple[object, ...]] = {bool: (True, False), bool | None: (None, True, False)}


def tidy_fields(settings: Any, prefix: str = "") -> None:
    """Turns NumPy's numbers into Python's, and checks each flag. Hydra passes `off` as text, which would be true."""
    for field in fields(settings):
        value = getattr(settings, field.name)
        if isinstance(value, np.generic):
            object.__setattr__(settings, field.name, value.item())
        if field.type in FLAGS:
            require_choice(prefix + field.name, value, FLAGS[field.type])
