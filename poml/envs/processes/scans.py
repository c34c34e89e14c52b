"""The therapy process, seen through a scan or through a written note."""

from typing import Any

import numpy as np
import pandas as pd
from gymnasium.spaces import Box
from numpy.random import Generator, default_rng
from scipy.special import expit

from poml.data.episodes import Array
from poml.envs.processes.therapy import Therapy
from poml.errors import require_choice, require_count
from poml.policies import Constant, Policy

BLUR = 0.4  # of what a scan or a note shows of the state
SEVERITY = (
    ("looks well", "is up and about", "has no pain", "is not unwell at all"),
    ("has mild pain", "is a little tired", "is not too poorly", "has no fever but some pain"),
    ("has moderate pain", "is rather poorly", "is neither well nor in danger", "has a slight fever"),
    ("has strong pain", "is not well", "has a high fever", "is not up and about"),
    ("is gravely ill", "is in severe distress", "is not well at all and in danger", "has unbearable pain"),
)
RESPONSE = (
    ("no response to the drug", "the drug does not help", "never improved on treatment"),
    ("an unclear response to the drug", "the drug may help", "improved a little on treatment"),
    ("a good response to the drug", "the drug does help", "improved clearly on treatment"),
)
IDLE = ["Family visited", "No pain reported by the visitor", "Asked about the weather", "Moved to another room"]
IDLE += ["Did not finish lunch", "Seen by the night team", "The radio is not working well", "Paperwork is in order"]


class _Seen(Therapy):
    def own_target(self, rule: str = "never") -> Policy:
        """Never treating."""
        require_choice("policy.rule", rule, ("never",))
        return Constant(0)


class Scans(_Seen):
    """The `Therapy` process, observed through an image.

    A lesion grows with severity, and is hollow in those who respond. Its place, the light and a streak vary.

    Each scan is [`side`, `side`] pixels.
    """

    def __init__(self, side: int = 24) -> None:
        super().__init__()
        require_count("env.side", side, 16)
        self.side, self.observation_space = side, Box(-np.inf, np.inf, (side, side), np.float32)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        count, (y, x) = len(state), np.indices((self.side, self.side), np.float32)
        severity, response = rng.normal(state, BLUR).T[:, :, None, None]
        lesion_y, lesion_x, streak_y, streak_x = rng.uniform(7, self.side - 7, (4, count, 1, 1))
        angle, brightness, light = rng.uniform([0, 0, -0.3], [np.pi, 1, 0.3], (count, 1, 1, 3)).transpose(3, 0, 1, 2)
        distance = np.hypot(y - lesion_y, x - lesion_x) / (3.8 + 2.2 * np.tanh(severity / 2))
        lesion = expit(12 * (1 - distance)) * (1 - expit(response) * np.exp(-3 * distance**2))
        streak = np.exp(-(((y - streak_y) * np.cos(angle) + (x - streak_x) * np.sin(angle)) ** 2))
        return rng.normal(lesion + brightness * streak + light, 0.15).astype(np.float32)


class Notes(_Seen):
    """The `Therapy` process, observed through a free-text note.

    Staff grade the severity and the response, and put that in their own words among idle remarks.

    Without `written`, the log holds the two grades themselves.
    """

    observation_space = Box(0, np.inf, (3,), np.float64)

    def __init__(self, written: bool = True) -> None:
        super().__init__()
        self.written = written

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        """The two grades, and the seed of the wording."""
        severity, response = rng.normal(state, BLUR).T
        grades = np.digitize(severity, [-1, -0.3, 0.3, 1]), np.digitize(response, [-0.45, 0.45])
        return np.column_stack([*grades, rng.integers(2**31, size=len(state))]).astype(float)

    def frames(self, seen: Array) -> dict[str, Any]:
        if not self.written:
            return {"observations": self.frame(seen[:, :2])}
        return {"observations": pd.DataFrame({"obs_note": [_note(*row) for row in seen.astype(int)]}, dtype=object)}


def _note(severity: int, response: int, seed: int) -> str:
    draws = iter(default_rng(seed).integers(840, size=12))

    def pick(choices: Any) -> Any:
        return choices[next(draws) % len(choices)]

    parts = [f"{pick(('The patient', 'Pt', 'She', 'He'))} {pick(SEVERITY[severity])}"]
    for part in (
        f"{pick(('History', 'So far', 'On review'))}: {pick(RESPONSE[response])}",
        *(pick(IDLE) for _ in range(pick((0, 1, 2)))),
    ):
        parts.insert(next(draws) % (len(parts) + 1), part)
    return ". ".join(parts) + "."
