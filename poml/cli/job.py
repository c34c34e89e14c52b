"""One run, from a config to a finished folder."""

import os
import time
from dataclasses import replace
from functools import partial
from typing import Any

import yaml

from poml.cli.build import Config, solver_from, unused_settings
from poml.cli.inputs import Inputs
from poml.cli.sweeps import RESUMING, mixed_settings
from poml.cli.true_values import TrueValues, rough_truths
from poml.cli.words import unquoted
from poml.errors import require
from poml.estimation.pipeline import estimate
from poml.estimation.results.result import Result
from poml.estimation.settings import unused_note
from poml.io.ownership import POLICY_FILE
from poml.io.summary import brief_text, learning_text
from poml.learning.honest import LEARNED, NAIVE, learn_and_value
from poml.legacy.runs import REFITTED, SOLVERS_SINCE
from poml.runs.board import open_board
from poml.runs.folder import LOG_HASH, NEXT, Run, setting_of, sole_use, typed
from poml.runs.speed import prepare_process
from poml.runs.sweep import Sweep
from poml.runs.truths import with_truths
from poml.solvers.base import BaseSolver

SHOWN_ALONE = ("solver.name", "solver.ridge", "kernel.bandwidth", "gamma", "seed")  # in HParams, if nothing varies


def run_job(config: Config, run: Run, overrides: list[str], resuming: bool = False, sweep: Sweep | None = None) -> str:
    """Returns what to print: the tables, or one line for a job of a `sweep`."""
    plan = sweep.plan if sweep else None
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
            result = _evaluate(inputs, working, _hyperparameters(inputs, overrides, varied or []), sweep)
        except Exception as error:
            working.fail(error)
            if working != run and working.was_refused:
                working.remove()  # a refused command leaves nothing to resume
            raise
        run.settle()
    if varied is None:
        text = (learning_text if inputs.learner_config else brief_text)(result.to_dict())
        return f"{text}\nSaved in {run.path}\nFor the rest: poml report {typed(run.path)}"
    return "; ".join(
        f"PO-DR {each.estimates['po_dr']}" + "".join(f" {w.code}" for w in each.warnings)
        for each in result.policies.values()
    )


def _evaluate(inputs: Inputs, run: Run, hyperparameters: dict[str, Any], sweep: Sweep | None) -> Result:
    prepare_process(inputs.config["threads"])
    began = time.perf_counter()
    log, state = inputs.read()
    hashes = inputs.file_hashes()
    if sweep and RESUMING in os.environ:
        sweep.require_same_files(hashes)
    run.pin_inputs(hashes | {LOG_HASH: log.digest()})
    read = time.perf_counter()
    true_values = TrueValues(inputs, sweep.shared if sweep else None)
    truths = dict.fromkeys([LEARNED, NAIVE]) if inputs.learner_config else true_values.known_beforehand()
    with open_board(run, truths, f"Job {run.path.name[:30]}" if sweep else "Fitting") as board:
        if inputs.learner_config:
            found = learn_and_value(log, inputs.learner_config, inputs.settings, board)
            result = found.result
            truths = true_values.of_learned({LEARNED: found.policy, NAIVE: found.naive}, result)
        else:
            result = estimate(log, inputs.policies, inputs.settings, board, state, rival=_rival_of(inputs, sweep))
            truths = true_values.beside(result)
        if result.curve and "population" not in result.data:
            result = replace(result, curve=result.curve | {"truth": true_values.curve()})
        seconds = {"data": read - began, "truth": time.perf_counter() - read - result.seconds["fit"]}
        result = replace(with_truths(result, truths), seconds=seconds | result.seconds)
        result.data["notes"] += rough_truths(result) + unused_note(
            unused_settings(inputs.config), inputs.settings.solver
        )
        if run.status["format"] < SOLVERS_SINCE:
            board.say(REFITTED)
            result.data["notes"].append(REFITTED)
        board.conclude(result.to_dict(), hyperparameters, is_of_a_sweep=sweep is not None)
    if inputs.learner_config:
        replace(found, result=result).save(run.path, overwrite=True)  # the folder is this run's own by now
    else:
        result.save(run.path)
    run.finish()
    return result


def _rival_of(inputs: Inputs, sweep: Sweep | None) -> BaseSolver | None:
    """In a search, the solver as it would be without one."""
    default = sweep.plan.get("default") if sweep else None
    return solver_from(inputs.config | default) if default else None


def _hyperparameters(inputs: Inputs, overrides: list[str], varied: list[str]) -> dict[str, Any]:
    """Flat, plain, and with the same keys and types in every job of a sweep, as TensorBoard's table needs."""
    config = inputs.config | {"solver": inputs.config["solver"] | {"name": inputs.settings.solver.name}}
    given = {setting_of(key): unquoted(value) for key, _, value in (override.partition("=") for override in overrides)}
    shown, mixed = {}, mixed_settings(varied)
    for key in varied or SHOWN_ALONE:
        value: Any = config
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if not isinstance(value, int | float | str):
            value = given.get(key, str(value))
        shown[key] = str(value) if key in mixed else value
    return shown
