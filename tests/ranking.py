"""Four targets on one process, which an estimator that ignores the confounding ranks wrongly."""

from poml import envs
from poml.policies import Lookup

PROCESS = envs.binary(0.25)
# The logged action follows the hidden state, so treating looks better than it is, most of all where O = 0.
TARGETS = {
    "if 0": Lookup([1, 0]),
    "30%": Lookup([[0.7, 0.3]] * 2),
    "70%": Lookup([[0.3, 0.7]] * 2),
    "if 1": Lookup([0, 1]),
}
