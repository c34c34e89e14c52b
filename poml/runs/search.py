"""A search for a setting: its score, and its best trial. Nothing here reads a true value."""

from statistics import fmean

from poml.io.storage import read_json
from poml.io.summary import RESULT_FILE, RESULT_FORMAT
from poml.runs.folder import Run, typed
from poml.runs.sweep import Sweep


def held_out_score(run: Run) -> float:
    """The mean over its policies."""
    policies = read_json(run.path / RESULT_FILE, RESULT_FORMAT)["policies"]
    return fmean(each["diagnostics"]["held_out_score"] for each in policies.values())


def best_trial(sweep: Sweep) -> list[str]:
    """Lines that name it, and give the command that repeats it."""
    scores = {run: held_out_score(run) for run in sweep.runs if run.state == "finished"}
    if not scores:
        return []
    best, arguments = min(scores, key=scores.__getitem__), sweep.plan["arguments"]
    folders = [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if before in ("--config-dir", "-cd") or word.partition("=")[0] in ("--config-dir", "-cd")
    ]
    overrides = best.status["overrides"]
    single = ["hydra.mode=RUN"] * any(word.lstrip("+").startswith("experiment=") for word in overrides)
    return [
        f"Best trial: {best.path.name}. To repeat it:",
        " ".join(map(typed, ["poml", sweep.plan.get("command", "train"), *overrides, *single, *folders])),
        f"Its held-out score is {scores[best]:.3g}.",
    ]
