"""A logged policy for CartPole from rendered frames. It reads the true state, which the frames show only in part."""

import numpy as np
from scipy.special import expit


def push_under_the_pole(states: np.ndarray) -> np.ndarray:
    return 0.1 + 0.8 * expit(np.outer(states[:, 2] * 10 + states[:, 3] * 2, [-1, 1]))
