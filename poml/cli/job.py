"""One run, from a config to a finished folder."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import yaml

from poml.cli.build import Config, unused_settings
from poml.cli.inputs import Inputs
from poml.cli.sweeps import mixed_settings
from poml.cli.words import unquoted
from poml.errors import require
from poml.estimation.pipeline import estimate
from poml.estimation.results.result import Result
from poml.estimation.settings import unused_note
from poml.io.ownership import POLICY_FILE
from poml.io.summary import learning_text
from poml.learning.honest import LEARNED, NAIVE, learn_and_value
from poml.legacy.runs import REFITTED, SOLVERS_SINCE
from poml.runs.board import open_board
from poml.runs.folder import NEXT, Run, setting_of, sole_use
from poml.runs.speed import prepare_process, release_memory
from poml.runs.sweep import Sweep

ALWAYS_SHOWN = ("solver.name", "solver.ridge", "kernel.bandwidth", "gamma", "seed")


def run_job(
    config: Config, run: Run, overrides: list[str], resuming: bool = False, plan: dict[str, Any] | None = None
) -> str:
    """Returns what to print: the tables, or one line for a job of a sweep, which is what `plan` marks."""
    varied = plan["varied"] if plan else None
    # In a sweep, the launcher shares out the cores.
    inputs = Inputs.checked(config | ({"workers": 1} if plan and config.get("workers") is None else {}))
    require_fit = run.require_own if resuming else partial(run.require_free, config["overwrite"])
    replaced = [run, *(Sweep(run.path.parent.parent).runs if run.path.parent.name == NEXT else [])]
    for earlier in replaced:
        require(
            (earlier.path / POLICY_FILE).resolve() not in [path.resolve() for path in inputs.files()],
            f"This run evaluates the policy in {earlier.path}, and would delete it there. Choose another folder.",
        )
    require_fit()  # before even the lock is written
    with sole_use(run.path):
        require_fit()
        run.settle()
        # What is here stays whole until the new run has finished.
        working = run.latest if resuming else run.successor if run.holds_work else run
        if not resuming:
            seeds = {"training": config["seed"], "data": config["data"].get("seed")}
            stored = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
            run.successor.remove()
            working.begin(stored, overrides, seeds, (plan or {}).get("id"))
        try:
            result = _evaluate(
                inputs,
                working,
                _hyperparameters(config, overrides, varied or []) | {"solver.name": inputs.settings.solver.name},
                f"Job {run.path.name[:30]}" if plan else "Fitting",
            )
        except Exception as error:
            working.fail(error)
            if working != run and working.was_refused:
                working.remove()  # a refused command leaves nothing to resume
            raise
        run.settle()
    if varied is None:
        return f"{learning_text(result.to_dict()) if inputs.learner_config else result}\n\nSaved in {run.path}"
    return "; ".join(
        f"PO-DR {each.estimates['po_dr']}" + "".join(f" {w.code}" for w in each.warnings)
        for each in result.policies.values()
    )


def _evaluate(inputs: Inputs, run: Run, hyperparameters: dict[str, Any], title: str) -> Result:
    prepare_process(inputs.config["threads"])
    began = time.perf_counter()
    log, state = inputs.read()
    run.pin_inputs(inputs.file_hashes() | {"The log": log.digest()})
    release_memory()
    read = time.perf_counter()
    truths = (
        dict.fromkeys([LEARNED, NAIVE])
        if inputs.learner_config
        else {name: inputs.truth(name) for name in inputs.policies}
    )
    seconds = {"data": read - began, "truth": time.perf_counter() - read}
    with open_board(run, {name: truth["value"] if truth else None for name, truth in truths.items()}, title) as board:
        if inputs.learner_config:
            found = learn_and_value(log, inputs.learner_config, inputs.settings, board)
            own = {LEARNED: found.policy, NAIVE: found.naive}
            result, truths = found.result, {name: each and inputs.learned_truth(each) for name, each in own.items()}
        else:
            result = estimate(log, inputs.policies, inputs.settings, board, state)
        if "population" in result.data:  # a true value is that of everyone
            truths = dict.fromkeys(truths)
        policies = {name: replace(each, truth=truths[name]) for name, each in result.policies.items()}
        result = replace(result, policies=policies, seconds=seconds | result.seconds)
        result.data["notes"] += unused_note(unused_settings(inputs.config), inputs.settings.solver)
        if run.status["format"] < SOLVERS_SINCE:
            board.say(REFITTED)
            result.data["notes"].append(REFITTED)
        if result.curve and "population" not in result.data:
            result = replace(result, curve=result.curve | {"truth": inputs.true_curve()})
        board.conclude(result.to_dict(), hyperparameters)
    if inputs.learner_config:
        replace(found, result=result).save(run.path, overwrite=True)  # the folder is this run's own by now
    else:
        result.save(run.path)
    run.finish()
    return result


def _hyperparameters(config: Config, overrides: list[str], varied: list[str]) -> dict[str, Any]:
    """Flat, plain, and with the same keys and types in every job of a sweep, as TensorBoard's table needs."""
    given = {setting_of(key): unquoted(value) for key, _, value in (override.partition("=") for override in overrides)}
    shown, mixed = {}, mixed_settings(varied)
    for key in dict.fromkeys([*varied, *ALWAYS_SHOWN]):
        value: Any = config
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if not isinstance(value, int | float | str):
            value = given.get(key, str(value))
        # Another choice of a swept group may lack the key, or give it a word.
        follows_group = key not in varied and key.partition(".")[0] in varied
        shown[key] = str(value) if key in mixed or follows_group else value
    return shown
