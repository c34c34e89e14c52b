"""A search for a setting: its score, and its best trial. Nothing here reads a true value."""

from statistics import fmean

from poml.estimation.results.result_file import read_result
from poml.runs.folder import Run, setting_of, typed
from poml.runs.sweep import SOLVER_GROUPS, Sweep


def held_out_score(run: Run) -> float:
    """What a search lowers, as a mean over the policies: the default's score, plus the trial's margin against it."""
    scores = []
    for each in read_result(run.path)["policies"].values():
        against = each["diagnostics"]["against_default"]
        scores.append(
            against["default_score"] + against["margin"] if against else each["diagnostics"]["held_out_score"]
        )
    return fmean(scores)


def _is_no_clear_gain(run: Run) -> bool:
    standings = [each["diagnostics"]["against_default"] for each in read_result(run.path)["policies"].values()]
    return all(standings) and fmean(standing["margin"] for standing in standings) >= 0


def best_trial(sweep: Sweep) -> list[str]:
    """Lines that name it, and give the command that repeats it. If it is no clear gain, they name the default."""
    scores = {run: held_out_score(run) for run in sweep.runs if run.state == "finished"}
    if not scores:
        return []
    best, arguments = min(scores, key=scores.__getitem__), sweep.plan["arguments"]
    folders = [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if before in ("--config-dir", "-cd") or word.partition("=")[0] in ("--config-dir", "-cd")
    ]
    overrides, verdict = best.status["overrides"], f"Best trial: {best.path.name}. To repeat it:"
    searched = [key for key in sweep.plan["varied"] if key.partition(".")[0] in SOLVER_GROUPS]
    if searched and _is_no_clear_gain(best):
        overrides = [word for word in overrides if setting_of(word.partition("=")[0]) not in searched]
        verdict = "No trial is clearly better than the default, so keep that:"
    single = ["hydra.mode=RUN"] * any(word.lstrip("+").startswith("experiment=") for word in overrides)
    return [verdict, " ".join(map(typed, ["poml", sweep.plan.get("command", "train"), *overrides, *single, *folders]))]
