"""True values beside a result. They are added after the fit, which cannot read them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from poml.errors import require
from poml.estimation.results.result import Result

Truths = dict[str, dict[str, Any] | None]  # by policy: its `value` and `se`, as result.json holds them, if it is known
NO_TRUTH_TO_STATE = "A policy that is yet to be learned has no true value to state. Leave `truth` out."


def stated_truths(truth: Any, policies: list[str]) -> Truths:
    """From the setting `truth`: nothing, a number, or a number for each of some policies."""
    if truth is None:
        return dict.fromkeys(policies)
    example = f"truth={{{policies[0]}:1.5}}"
    require(isinstance(truth, Mapping) or len(policies) == 1, f"Name each policy's true value, as in {example}.")
    stated = {str(name): value for name, value in truth.items()} if isinstance(truth, Mapping) else {policies[0]: truth}
    for name, value in stated.items():
        require(name in policies, f"`truth` names {name!r}, but the policies are {', '.join(policies)}.")
        is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        require(is_number, f"truth is {value!r}; give a number.")
    return {name: {"value": float(stated[name]), "se": 0.0} if name in stated else None for name in policies}


def with_truths(result: Result, truths: Truths) -> Result:
    if "population" in result.data:  # a true value is that of everyone, and the estimate is not
        return result
    return replace(result, policies={name: replace(each, truth=truths[name]) for name, each in result.policies.items()})
