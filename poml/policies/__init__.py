"""Target policies."""

from poml.policies.base import Policy
from poml.policies.formulas import Constant, Schedule, Sigmoid
from poml.policies.functions import Function
from poml.policies.q_network import load_q_network
from poml.policies.staff import Override, Scale, Shift
from poml.policies.tables import Chosen, Lookup, Probabilities

__all__ = [
    "Chosen",
    "Constant",
    "Function",
    "Lookup",
    "Override",
    "Policy",
    "Probabilities",
    "Scale",
    "Schedule",
    "Shift",
    "Sigmoid",
    "load_q_network",
]
