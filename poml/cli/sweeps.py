"""Before a sweep's first job: its configs are checked, its folder is claimed, and its plan is recorded."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, flag_override, open_dict, read_write
from omegaconf.errors import OmegaConfBaseException

from poml.cli.help import FITTING
from poml.cli.words import for_hydra, plain_message, restored, unquoted
from poml.errors import PomlError, require
from poml.runs.folder import is_requeued, setting_of, short_key, sole_use
from poml.runs.sweep import SOLVER_GROUPS, Sweep

RESUMING = "POML_RESUMING"
SHORT_NAMES_SINCE = 6  # the format of a sweep
MOST_VALUES = 30  # of one key, that are checked beforehand


def open_sweep(config: DictConfig, held: ExitStack) -> Sweep:
    """`held` keeps the folder until the sweep ends."""
    settings, arguments = config.hydra, sys.argv[1:]
    require(
        settings.job.config_name in FITTING,
        "That experiment is a sweep, for `poml train` or `poml learn`. Add hydra.mode=RUN for one job of it.",
    )
    if uses_slurm(config):
        from poml.cli import slurm

        slurm.prepare()
    search = "optuna" in settings.sweeper._target_.lower()
    if search:
        _prepare_search(config)
    parsed = OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(
        [*_listed_overrides(settings), *task_overrides(settings)]
    )
    values = {setting_of(each.get_key_element()): list(_choices(each)) for each in parsed}
    is_grid = search and settings.sweeper.sampler._target_.endswith("GridSampler")
    if is_grid:
        values = _prepare_grid(settings, parsed)
    sweep = Sweep(Path(settings.sweep.dir).resolve())
    latest = sweep.successor if sweep.successor.exists else sweep
    if latest.exists and is_requeued(latest.plan) and latest.plan["arguments"] == arguments:
        return _working_in(latest, config, held)
    if RESUMING in settings.job.env_set:
        return _working_in(sweep, config, held)
    sweep.require_free(config.overwrite is True)
    _check_jobs(config, list(values.values()))
    held.enter_context(sole_use(sweep.path))
    sweep.require_free(config.overwrite is True)  # another may have come and gone meanwhile
    if sweep.exists:  # it stays whole until the new one has finished
        sweep.require_idle()
        sweep = _working_in(sweep.successor, config, held)
    jobs = math.prod(map(len, values.values()))
    if search:  # a grid sampler ends with its grid
        jobs = min(settings.sweeper.n_trials, jobs) if is_grid else settings.sweeper.n_trials
    varied = [key for key, own in values.items() if len(own) > 1]
    default = _solver_without(varied, config, values) if search else None
    sweep.begin(settings.job.config_name, arguments, varied, jobs, default)
    return sweep


def _solver_without(varied: list[str], config: DictConfig, values: dict[str, list[str]]) -> dict[str, Any]:
    """The solver's groups as they would be with no search. It is empty if a key that is left needs a searched one."""
    try:
        job = _job_config(config, [own[0] for key, own in values.items() if key not in varied])
    except (HydraException, OmegaConfBaseException):
        return {}
    return {group: job[group] for group in SOLVER_GROUPS}


def _working_in(sweep: Sweep, config: DictConfig, held: ExitStack) -> Sweep:
    """Claims a sweep's folder, and sends Hydra's jobs there."""
    held.enter_context(sole_use(sweep.path))
    settings = config.hydra
    if sweep.path != Path(settings.sweep.dir).resolve():
        with read_write(settings):
            settings.sweep.dir = str(sweep.path)
            settings.overrides.hydra.extend(for_hydra([f"hydra.sweep.dir={sweep.path}"]))  # each job composes anew
    return sweep


def task_overrides(settings: Any) -> list[str]:
    """As they were typed. Reading them one by one would resolve their interpolations."""
    return OmegaConf.to_container(settings.overrides.task)  # type: ignore[return-value]


def mixed_settings(varied: list[str]) -> set[str]:
    """In a job of a sweep: those of `varied` that take both numbers and other values, as in auto,0.9."""
    if not varied or not HydraConfig.initialized():
        return set()
    settings = HydraConfig.get()
    words = [*_listed_overrides(settings), *Sweep(Path(settings.sweep.dir)).plan["arguments"]]
    swept = {setting_of(word.partition("=")[0]): word for word in words}
    mixed = set()
    for key in swept.keys() & varied:
        choices = OverridesParser.create().parse_override(swept[key]).value()
        if isinstance(choices, ChoiceSweep) and len({isinstance(each, int | float) for each in choices.list}) > 1:
            mixed.add(key)
    return mixed


def _listed_overrides(settings: Any) -> list[str]:
    """Those that a config gives the sweeper."""
    return [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]


def uses_slurm(config: DictConfig) -> bool:
    return config.hydra.launcher._target_.endswith("SlurmLauncher")


def plain(config: DictConfig) -> dict[str, Any]:
    return restored(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def job_name(folder: str, number: int, overrides: list[str]) -> str:
    """A job's folder, which is also its name in TensorBoard: its number, and what varied."""
    plan, varied = Sweep(Path(folder)).plan, {}
    for override in overrides:
        key, _, value = override.partition("=")
        if setting_of(key) in plan["varied"]:
            varied[setting_of(key)] = unquoted(value) if plan["format"] > 2 else value  # earlier ones kept the quotes
    if plan["format"] >= SHORT_NAMES_SINCE:
        varied = _shortened(varied)
    name = (
        re.sub(r"[^\w.,=+-]+", "_", ",".join(f"{key}={value}" for key, value in varied.items()))[:120]
        .encode()[:240]
        .decode(errors="ignore")
    )
    return f"{number:0{len(str(plan['jobs'] - 1))}d}_{name}".rstrip("_.")


def _shortened(varied: dict[str, str]) -> dict[str, str]:
    """TensorBoard cuts a long name off. So a key keeps only its last part, if no other has it, and seeds go last."""
    return {short_key(key, varied): varied[key] for key in sorted(varied, key=lambda key: key.endswith("seed"))}


def _choices(override: Override) -> Iterator[str]:
    """As overrides. Of an interval, only its ends."""
    if not override.is_sweep_override():
        yield override.input_line or ""
        return
    value: Any = override.value()
    for each in (value.start, value.end) if override.is_interval_sweep() else override.sweep_string_iterator():
        yield f"{override.get_key_element()}={each}"


def _prepare_search(config: DictConfig) -> None:
    sweeper = config.hydra.sweeper
    require(
        "minimize" in str(sweeper.direction) and not OmegaConf.is_list(sweeper.direction),
        "A search lowers one number, the held-out score. Leave hydra.sweeper.direction at minimize.",
    )
    require(config.folds != 1, "A search needs held-out episodes. Set folds to 2 or more.")
    if sweeper.sampler.get("seed", 0) is None:  # a resumed search then asks for the same trials again
        with flag_override(sweeper.sampler, "readonly", False):
            sweeper.sampler.seed = 0


def _prepare_grid(settings: DictConfig, parsed: list[Override]) -> dict[str, list[str]]:
    """Hands the sweeper a seeded grid with every value spelt out, as it would drop the last of some ranges.

    Returns each setting's values, as overrides.
    """
    sweeper = settings.sweeper
    values, words, sizes = {}, [], {}
    for setting, override in {setting_of(each.get_key_element()): each for each in parsed}.items():
        if not override.is_sweep_override():
            values[setting] = list(_choices(override))
            words += values[setting]
            continue
        key, choices = override.get_key_element(), _grid_values(override)
        values[setting] = [f"{key}={choice}" for choice in choices]
        choices = ["'null'" if choice == "null" else choice for choice in choices]  # `choice` refuses a bare one
        words.append(f"{key}=choice({','.join(choices)})")
        sizes[key] = len(choices)
    trials = min(sweeper.n_trials, math.prod(sizes.values()))
    with read_write(settings), read_write(sweeper.sampler), open_dict(sweeper.sampler):
        settings.overrides.task, sweeper.params, sweeper.n_trials = words, None, trials
        sweeper.sampler.update(_target_="poml.cli.grid.SeededGrid", _partial_=False)
        sweeper.sampler.update(keys=list(sizes), sizes=list(sizes.values()), trials=trials)
    return values


def _grid_values(override: Override) -> list[str]:
    if not override.is_interval_sweep():
        return sorted(set(override.sweep_string_iterator()))  # also undoes a shuffle, which has no seed
    interval: Any = override.value()
    require(
        isinstance(interval.start, int) and "log" not in interval.tags,
        f"A grid cannot try all of {override.input_line}. List the values, or choose another sampler.",
    )
    return [str(each) for each in range(interval.start, interval.end)]


def _check_jobs(config: DictConfig, values: list[list[str]]) -> None:
    """Tries each value once. A sweep in which none works is refused; one bad value is pointed out, and fails alone."""
    first = [own[0] for own in values]
    trials = {"": first} | {
        value: [*first[:at], value, *first[at + 1 :]]
        for at, own in enumerate(values)
        for value in own[1:MOST_VALUES]
        if not re.fullmatch(r"(data\.)?seed=\d+", value)
    }
    errors = {value: _error(config, overrides) for value, overrides in trials.items()}
    if all(errors.values()):
        last = _error(config, [own[-1] for own in values])
        require(not last, str(errors[""]))
    for message in dict.fromkeys(filter(None, errors.values())):
        print(f"poml: Some jobs will fail. {message}", file=sys.stderr, flush=True)


def _job_config(config: DictConfig, overrides: list[str]) -> dict[str, Any]:
    job = GlobalHydra.instance().config_loader().load_sweep_config(config, overrides)
    with flag_override(job, ["readonly", "struct"], False):
        job.hydra.job.num, job.hydra.job.id, job.hydra.runtime.output_dir = 0, "0", job.hydra.sweep.dir
        HydraConfig.instance().set_config(job)
        settings = job.copy()
        del settings["hydra"]
    return plain(settings)


def _error(config: DictConfig, overrides: list[str]) -> str | None:
    from poml.cli.inputs import Inputs

    try:
        # The jobs may run where there are other devices.
        Inputs.checked(_job_config(config, overrides) | ({"device": "cpu"} if uses_slurm(config) else {}))
    except PomlError as error:
        return str(error)
    except (HydraException, OmegaConfBaseException) as error:
        return plain_message(error)
    except Exception as error:  # from a user's own module; the job itself keeps the traceback
        return f"{type(error).__name__}: {error}"
    return None
