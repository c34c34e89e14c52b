"""Hydra: one run, a sweep, and going on with either."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError, safe_load

import poml
from poml.cli.help import CONFIGS, FITTING
from poml.cli.output import say
from poml.cli.sweeps import RESUMING, job_name, open_sweep, plain, task_overrides, uses_slurm
from poml.cli.words import for_hydra, is_sweep, plain_message
from poml.errors import PomlError, require
from poml.legacy.runs import stored_arguments, stored_config
from poml.runs.folder import CONFIG_FILE, NEXT, Run, describe, is_requeued, sole_use, typed
from poml.runs.search import best_trial, held_out_score
from poml.runs.sweep import Sweep

# At import, as a launcher's worker names the folder before it calls the job.
OmegaConf.register_new_resolver("poml_job_name", job_name, replace=True)
OmegaConf.register_new_resolver("poml_process_bias", lambda version: 1.0 if version == "as_run" else -1.0, replace=True)
OmegaConf.register_new_resolver(
    "poml_zoo", lambda number, kind, name: getattr(poml.envs.zoo(number, kind), name), replace=True
)
OmegaConf.register_new_resolver(
    "poml_stages", lambda number, name: getattr(poml.envs.Stages(number), name), replace=True
)
OmegaConf.register_new_resolver(
    "poml_control", lambda number, name: getattr(poml.envs.Control(number), name), replace=True
)


@dataclass
class Launch:
    """Hydra returns nothing and decorates errors, so it leaves here what is done after it returns."""

    held: ExitStack = field(default_factory=ExitStack)
    sweep: Sweep | None = None
    on_slurm: bool = False
    single: tuple[DictConfig, Run, list[str]] | None = None
    new_folders: list[Path] = field(default_factory=list)  # that Hydra makes before the config is checked


class Refusal(BaseException):
    """Carries an error out of a callback, where Hydra would swallow it."""


_launches: list[Launch] = []


def run_hydra(command: str, arguments: list[str]) -> int:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that the message can be ours
    require(
        command in FITTING or not is_sweep(arguments),
        f"Only `poml train` and `poml learn` sweep, not `poml {command}`.",
    )
    saved, sys.argv = sys.argv, ["poml", *for_hydra(arguments)]
    _launches.append(launch := Launch())
    try:
        with (
            launch.held,
            _naming_the_way_back(lambda: launch.sweep.path if launch.sweep else None),
        ):
            _enter_hydra(command, launch)
        if launch.single:
            _run_single(command, *launch.single)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise PomlError(plain_message(error)) from error
    finally:
        sys.argv = saved
        _launches.pop()
        problems = _close(launch.sweep) if launch.sweep else 0
    return int(problems > 0)


def resume(folder: Path) -> int:
    folder = folder.resolve()
    sweep, run = Sweep(folder), Run(folder)
    if sweep.successor.exists:
        sweep = sweep.successor
    elif run.successor.state == "finished":
        with sole_use(folder):
            run.settle()
    if run.latest.state == "finished":
        print(f"The run in {folder} is already finished.")
        return 0
    record = sweep.plan if sweep.exists else run.latest.status
    require("cwd" in record, f"There is no run or sweep in {folder}. Give one that `poml train` wrote.")
    # Relative paths in the config mean what they meant at the start.
    with chdir(record["cwd"] if Path(record["cwd"]).is_dir() else "."):
        if sweep.exists:
            words = [word for word in record["arguments"] if not word.lstrip("+").startswith("hydra.sweep.dir=")]
            return run_hydra(
                record.get("command", "train"),
                [*stored_arguments(words), f"hydra.sweep.dir={sweep.path}", f"++hydra.job.env_set.{RESUMING}=yes"],
            )
        from poml.cli.job import run_job

        with _naming_the_way_back(lambda: folder):
            say(run_job(_stored(run.latest), run, record["overrides"], resuming=True))
    return 0


class PlanSweep(Callback):
    """Acts before Hydra writes anything."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.run.dir).absolute()
        for launch in _launches[-1:]:
            launch.new_folders = [each for each in (folder, *folder.parents) if not each.exists()]

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        launch = _launches[-1]
        try:
            launch.sweep, launch.on_slurm = open_sweep(config, launch.held), uses_slurm(config)
        except Exception as error:
            raise Refusal from error
        launch.sweep.drop_shared()  # the user's code may have changed since an earlier launch
        say(f"A sweep of {launch.sweep.plan['jobs']} jobs, in {launch.sweep.path}")
        say(f"Watch it with: tensorboard --logdir {typed(launch.sweep.path)}")


def _enter_hydra(command: str, launch: Launch) -> None:
    try:
        hydra.main(str(CONFIGS), command, version_base="1.3")(_job)()
    except Refusal as refusal:
        raise refusal.__cause__ or refusal from None
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit"):
            raise
        print(f"poml: The launcher lost a job, or could not start one: {describe(error)[:300]}", file=sys.stderr)
        if launch.on_slurm:
            from poml.cli.slurm import wait_for_the_others

            wait_for_the_others()
    finally:
        for folder in launch.new_folders:
            with suppress(OSError):
                folder.rmdir()


def _job(config: DictConfig) -> float | None:
    """A job of a sweep returns its held-out score, which is all that a sweeper may learn from."""
    settings = HydraConfig.get()
    run, overrides = Run(Path(settings.runtime.output_dir)), task_overrides(settings)
    if settings.mode != RunMode.MULTIRUN:
        _launches[-1].single = (config, run, overrides)
        return None
    from poml.cli.job import run_job

    sweep = Sweep(Path(settings.sweep.dir))
    plan, status = sweep.plan, run.latest.status
    # A job that the scheduler starts again finds its own folder, and goes on.
    again = "id" in plan and status.get("sweep") == plan["id"] and _same(status.get("overrides", []), overrides)
    resuming = "cwd" in status and (again or "id" not in plan)
    try:
        if not (resuming and run.latest.state == "finished"):
            own = _stored(run.latest) if resuming else stored_config(plain(config), plan["format"], overrides)
            say(f"{run.path.name}: {run_job(own, run, overrides, resuming, sweep)}")
    except Exception as error:  # the other jobs go on
        if run.state == "new":  # its config did not even resolve
            run.fail(error, overrides=overrides, sweep=plan.get("id"))
        print(f"{run.path.name}: failed: {describe(error)}", file=sys.stderr, flush=True)
        return math.inf
    return held_out_score(run)


def _run_single(command: str, config: DictConfig, run: Run, overrides: list[str]) -> None:
    settings = plain(config)  # before the slow imports, so that a wrong config is refused at once
    from poml.cli import job, tools

    if command not in FITTING:
        getattr(tools, command)(settings)
    elif not (is_requeued(run.latest.status) and run.latest.status["overrides"] == overrides):
        with _naming_the_way_back(lambda: run.path if run.latest.state == "unfinished" else None):
            say(job.run_job(settings, run, overrides))
    else:
        resume(run.path)


@contextmanager
def _naming_the_way_back(folder: Callable[[], Path | None]) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        if path := folder():
            stop.add_note(f"To go on: poml resume {typed(path)}")
        raise


def _same(stored: list[str], overrides: list[str]) -> bool:
    return [word.lstrip("+") for word in stored] == [word.lstrip("+") for word in overrides]


def _stored(run: Run) -> dict[str, Any]:
    config, status = safe_load((run.path / CONFIG_FILE).read_bytes()), run.status
    return stored_config(config, status["format"], status["overrides"])


def _close(sweep: Sweep) -> int:
    sweep.drop_shared()
    tally = sweep.tally()
    unfinished = f", {tally['unfinished']} unfinished" if tally["unfinished"] else ""
    problems = tally["failed"] + tally["unfinished"]
    folder = sweep.path
    if folder.name == NEXT and not tally["unfinished"] and all(run.was_refused for run in sweep.runs):
        sweep.remove()
        say(f"Every job was refused. The earlier sweep stays in {folder.parent}.")
        return problems
    if sweep.path.name == NEXT and not problems:
        folder = sweep.path.parent
        with sole_use(folder):
            Sweep(folder).take_over(sweep)
    say(f"{tally['finished']} finished, {tally['failed']} failed{unfinished}. See: poml report {typed(folder)}")
    if Sweep(folder).plan.get("search"):
        say("\n".join(best_trial(Sweep(folder))))
    if folder.name == NEXT:
        say(f"The earlier sweep stays in {folder.parent} until all jobs of this one have finished.")
    return problems
