"""What earlier releases stored of a result, in the form that today's readers expect.

scores.parquet: format 2 has no subgroups and no vectors of errors, and format 1 also no clusters.

bridges.safetensors: format 6 has no ramps, plain terms of compressed columns or forecasts. Format 5 also has no bridges
of a user's solver, no earlier actions and no reading of its log. Format 4 also has one layout for all folds, and no
encoders. Format 3 also compresses no tails. Format 2 also has no action features and no embeddings, and format 1 no
metric, no `skip` and no `Truncated`.
"""

from typing import Any

import numpy as np

from poml.data.episodes import Array
from poml.estimation.inference.scores import BLOCKS

# What a stored module means if it was written before an argument existed, where that is not today's default.
EARLIER_ARGUMENTS: dict[str, dict[str, Any]] = {"Pretrained": {"whole": False}}
LATER_DIAGNOSTICS: dict[str, Any] = {
    **{key: {} for key in ("identification", "overlap", "reliance", "slack", "bootstrap", "calibration")},
    **dict.fromkeys(("confounding_scale", "held_out_score_se", "against_default")),
}


def is_of_earlier_solvers(diagnostics: dict[str, Any]) -> bool:
    """Whether a policy's result is from before format 7, whose prior was the first to take out the moments' noise."""
    return "noise_share" not in diagnostics["calibration"].get("prior", {})


def as_current_result(stored: dict[str, Any]) -> dict[str, Any]:
    """The content of result.json, with an empty or neutral entry for all that its release did not yet work out."""
    result: dict[str, Any] = {"by": {}, **stored}
    result["settings"] = {"by": [], "leftover": None, "bootstrap": 0} | result["settings"]
    differences = list(result["differences"])
    for policy in (result, *result["policies"].values()):
        diagnostics = policy["diagnostics"] = LATER_DIAGNOSTICS | policy["diagnostics"]
        diagnostics["overlap"] = {"table": [], "subgroups": {}, "subgroup_shares": {}} | diagnostics["overlap"]
        differences += [*policy["tests"].values(), *filter(None, [policy["confounding"]])]
    for policy in result["policies"].values():
        policy["curves"].setdefault("stages", [])
    for row in [row for rows in result["by"].values() for row in rows]:
        row.update({"p_differ": None, "doubt": ""} | row)
    if learning := result["data"].get("learning"):
        learning.setdefault("budgets", [])
        differences += [leaf["gain"] for leaf in learning["leaves"] if "gain" in leaf]
    for difference in differences:
        difference.update({"settled": None, "in_doubt": False, "robustness": None} | difference)
    if curve := result.get("dose_response"):
        curve.setdefault("overlap", {"edges": [curve["doses"][0], curve["doses"][-1]], "supported": [True]})
    return result


def with_all_arguments(class_name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """A stored module's constructor arguments, with those that its release did not yet have."""
    return EARLIER_ARGUMENTS.get(class_name, {}) | arguments


def as_current_bridges(stored: dict[str, Any]) -> dict[str, Any]:
    """One policy's entry in bridges.safetensors, with every key of the current format."""
    current: dict[str, Any] = {"encoders": [[]], "reading": None} | stored
    if "layouts" not in stored:
        current["layouts"] = [stored["layout"]]
    return current


def as_current_errors(errors: dict[str, Array], policies: dict[str, Any]) -> dict[str, Array]:
    """Each estimate's errors, with the three parts of `Errors.to_rows`.

    Args:
        errors: The arrays in scores.parquet, by "policy/estimator". The first formats have none.
        policies: The entry of that name in result.json.
    """
    if not errors:
        errors = _errors_from_sizes(policies)
    return {key: _with_three_parts(array) for key, array in errors.items()}


def _errors_from_sizes(policies: dict[str, Any]) -> dict[str, Array]:
    """The first formats have only the size of each bridge error, and took the errors for independent.

    So each estimate gets empty blocks, and then its size in a column of its own.
    """
    sizes = {}
    for name, policy in policies.items():
        for estimator, estimate in policy["estimates"].items():
            sizes[f"{name}/{estimator}"] = estimate.get("bridge_se", 0.0)

    errors = {}
    for column, (key, size) in enumerate(sizes.items()):
        errors[key] = np.zeros((1, BLOCKS + len(sizes)))
        errors[key][0, BLOCKS + column] = size
    return errors


def _with_three_parts(errors: Array) -> Array:
    """In an array of any other width than today's, all that follows the blocks is the prior's part. No part is rare."""
    if errors.shape[1] == 3 * BLOCKS:
        return errors
    sampling = errors[:, :BLOCKS]
    prior = errors[:, BLOCKS:]
    if not prior.size:
        prior = np.zeros((len(errors), 1))
    return np.hstack([sampling, prior, np.zeros_like(prior)])
