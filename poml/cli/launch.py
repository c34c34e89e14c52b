"""Hydra: one run, a sweep, and going on with either."""

import math
import os
import re
import sys
from contextlib import chdir
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError, safe_load

from poml.cli import upgrade
from poml.cli.help import CONFIGS
from poml.errors import PomlError, require
from poml.runs.folder import CONFIG_FILE, Run, Sweep, describe

RESUMING = "POML_RESUMING"
# Hydra returns nothing and decorates errors, so it leaves here what is done after it returns.
_sweeps: list[Sweep] = []
_singles: list[tuple[DictConfig, Run, list[str]]] = []


def run_hydra(command: str, arguments: list[str]) -> int:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that the message can be ours
    require(command == "train" or not _sweeping(arguments), f"Only `poml train` sweeps, not `poml {command}`.")
    saved, sys.argv = sys.argv, ["poml", *_quoted(arguments)]
    try:
        hydra.main(str(CONFIGS), command, version_base="1.3")(_job)()
        if _singles:
            _run_single(command, *_singles.pop())
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise PomlError(_config_message(error)) from error
    finally:
        sys.argv = saved
        problems = _close(_sweeps.pop()) if _sweeps else 0
    return int(problems > 0)


def resume(folder: Path) -> int:
    folder = folder.resolve()
    sweep, run = Sweep(folder), Run(folder)
    if run.state == "finished":
        print(f"The run in {folder} is already finished.")
        return 0
    require(
        sweep.exists or run.state != "new", f"There is no run or sweep in {folder}. Give one that `poml train` wrote."
    )
    record = sweep.plan if sweep.exists else run.status
    # Relative paths in the config mean what they meant at the start.
    with chdir(record["cwd"] if Path(record["cwd"]).is_dir() else "."):
        if sweep.exists:
            plain = [word for word in record["arguments"] if not word.lstrip("+").startswith("hydra.sweep.dir=")]
            at = next((at for at, word in enumerate(plain) if "=" in word and not word.startswith("-")), len(plain))
            ours = [f"hydra.sweep.dir={folder}", f"++hydra.job.env_set.{RESUMING}=yes"]
            return run_hydra("train", plain[:at] + ours + plain[at:])
        from poml.cli.job import run_job

        print(run_job(_stored(run), run, record["overrides"], resuming=True))
    return 0


class PlanSweep(Callback):
    """Records a sweep before its first job, so that jobs which never started are known too."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if config.hydra.job.config_name != "train":
            sys.exit(
                "poml: That experiment is a sweep, which only `poml train` runs. Add hydra.mode=RUN for one job of it."
            )
        sweep, settings = Sweep(Path(config.hydra.sweep.dir).resolve()), config.hydra
        listed = [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]
        overrides = OverridesParser.create().parse_overrides([*listed, *settings.overrides.task])
        sizes = {
            each.key_or_group: len(list(each.sweep_string_iterator())) if each.is_sweep_override() else 1
            for each in overrides
        }
        if RESUMING not in settings.job.env_set:
            if sweep.runs and not config.overwrite:  # Hydra would swallow anything but an exit
                sys.exit(
                    f"poml: {sweep.path} already holds runs. Use `poml resume`, another folder, or overwrite=true."
                )
            for run in sweep.runs:
                run.discard()
            sweep.begin(sys.argv[1:], [key for key, size in sizes.items() if size > 1], math.prod(sizes.values()))
        _sweeps.append(sweep)


def job_name(folder: str, number: int, overrides: list[str]) -> str:
    """A job's folder, which is also its name in TensorBoard: its number, and what varied."""
    plan = Sweep(Path(folder)).plan
    varied = [
        override.lstrip("+") for override in overrides if override.partition("=")[0].lstrip("+") in plan["varied"]
    ]
    name = re.sub(r"[^\w.,=+-]+", "_", ",".join(varied))[:120]
    return f"{number:0{len(str(plan['jobs'] - 1))}d}_{name}".rstrip("_.")


# At import, as a launcher's worker names the folder before it calls the job.
OmegaConf.register_new_resolver("poml_job_name", job_name, replace=True)
OmegaConf.register_new_resolver("poml_process_bias", lambda version: 1.0 if version == "as_run" else -1.0, replace=True)


def _job(config: DictConfig) -> None:
    settings = HydraConfig.get()
    run, overrides = Run(Path(settings.runtime.output_dir)), list(settings.overrides.task)
    if settings.mode != RunMode.MULTIRUN:
        _singles.append((config, run, overrides))
        return
    from poml.cli.job import run_job

    resuming = RESUMING in settings.job.env_set and run.state != "new"
    if resuming and run.state == "finished":
        return
    try:
        plan = Sweep(Path(settings.sweep.dir)).plan
        own = _stored(run) if resuming else upgrade.unstarted_job(_plain(config), overrides, plan["format"])
        print(f"{run.path.name}: {run_job(own, run, overrides, resuming, plan['varied'])}", flush=True)
    except Exception as error:  # the other jobs go on
        if run.state == "new":  # its config did not even resolve
            run.fail(error)
        print(f"{run.path.name}: failed: {describe(error)}", file=sys.stderr, flush=True)


def _run_single(command: str, config: DictConfig, run: Run, overrides: list[str]) -> None:
    plain = _plain(config)  # before the slow imports, so that a wrong config is refused at once
    from poml.cli import job, tools

    if command == "train":
        print(job.run_job(plain, run, overrides))
    else:
        getattr(tools, command)(plain)


def _stored(run: Run) -> dict[str, Any]:
    return upgrade.stored_config(safe_load((run.path / CONFIG_FILE).read_bytes()), run.status["format"])


def _sweeping(arguments: list[str]) -> bool:
    return bool({"-m", "--multirun"} & set(arguments))


def _plain(config: DictConfig) -> dict[str, Any]:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]


def _close(sweep: Sweep) -> int:
    tally = sweep.tally()
    unfinished = f", {tally['unfinished']} unfinished" if tally["unfinished"] else ""
    print(f"{tally['finished']} finished, {tally['failed']} failed{unfinished}. See: poml report {sweep.path}")
    return tally["failed"] + tally["unfinished"]


def _quoted(arguments: list[str]) -> list[str]:
    """Hydra's grammar refuses many ordinary paths, such as `data (1).csv`, unless they are quoted."""
    sweeping, quoted = _sweeping(arguments), []
    for word in arguments:
        key, _, value = word.partition("=")
        is_path = key in ("data.path", "out", "hydra.run.dir", "hydra.sweep.dir", "cache_dir") and value != "null"
        listed = sweeping and key == "data.path" and "," in value
        plain = value and value[0] not in "'\"" and "'" not in value
        quoted.append(f"{key}='{value}'" if is_path and plain and not listed else word)
    return quoted


def _config_message(error: Exception) -> str:
    text = str(error).split("Config search path")[0].split("See https")[0]
    if found := re.search(r"Could not override '(.+?)'\.\s+To append", text):
        return f"There is no setting {found[1]!r} in this config. `poml train --cfg job` lists them."
    if found := re.search(r"Missing mandatory value.*full_key: (\S+)", text, re.DOTALL):
        return f"{found[1]} is not set. Give it as {found[1]}=…."
    if re.search(r"hydra/launcher/(joblib|submitit_\w+)'", text):
        return "That launcher is not installed. Install the extra poml-ope[joblib] or poml-ope[submitit]."
    return "Wrong config: " + " ".join(text.split())
