"""The commands that leave no run folder: check, simulate and dqn."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from safetensors.torch import save
from torch import Tensor

from poml.cli.build import Config
from poml.cli.inputs import Inputs
from poml.data.description import describe_log
from poml.data.episodes import Array, Episodes
from poml.data.media import kind_of
from poml.envs.dqn import BLURS, train_dqn
from poml.errors import require, require_choice, require_count
from poml.estimation.preparation import prepare
from poml.estimation.question import as_asked
from poml.estimation.settings import Settings
from poml.io.ownership import require_replaceable, write_recorded
from poml.policies import Constant, Policy, Probabilities
from poml.policies.base import target_matrices
from poml.runs.folder import typed
from poml.runs.progress import progress_bar
from poml.runs.speed import prepare_process

MOST_LISTED = 12  # of a policy's actions


def check(config: Config) -> None:
    inputs = Inputs.checked(config)
    (log, _), policies, settings = inputs.read(), inputs.policies, inputs.settings
    log, settings = as_asked(log, settings)
    print(describe_log(log, settings.horizon, settings.burn_in), end="\n\n")
    first = next(iter(policies.values()))
    # A log may be checked before it has a target policy.
    absent = (
        not config["policies"]
        and isinstance(first, Probabilities)
        and first.prefix == "prob_"
        and not first.columns(log)
    )
    studies = prepare(log, {"uniform": Constant()} if absent else policies, settings)
    log = studies[0].data.design.log
    choices = {name: of_policy for study in studies for name, of_policy in study.policies.items()}
    if absent:
        print("The log is sound. It holds no target of its own, so `poml train` will need a policy.")
        return
    for name in policies:
        shares = choices[name].pi[log.action >= 0].mean(0)
        if log.dose is None:
            taken = ", ".join(
                f"{log.actions[at]} {shares[at]:.1%}" for at in np.sort(np.argsort(-shares)[:MOST_LISTED])
            )
        print(
            f"Policy {name} takes {taken}"
            if log.dose is None
            else f"Policy {name} gives a mean dose of {shares @ log.grid:.4g}"
        )
    print("Ready for `poml train`.")


def simulate(config: Config) -> None:
    out = _output(config, (".csv", ".tsv", ".parquet"))
    inputs = Inputs.checked(config)
    require(inputs.simulator, "`poml simulate` needs a simulator. Choose one with env=, and leave data= out.")
    (log, _), settings = inputs.read(), inputs.settings
    table = pd.concat([log.to_frame(), pd.DataFrame(_target_columns(log, inputs.policies, settings))], axis=1)
    if log.is_bandit:
        table = table.drop(columns=["episode", "step", "terminated"])
    write_recorded(out.parent, {out.name: _file_content(table, out)})
    task = f"gamma={settings.gamma}" + (f" horizon={settings.horizon}" if settings.horizon else "")
    task += f" data.burn_in={settings.burn_in}" if settings.burn_in else ""
    task += (
        ""
        if log.dose is None
        else " data.action_kind=continuous policy=chosen policy.column=advice policy.spread=advice_spread"
    )
    texts = [str(name) for name, column in log.observations.items() if kind_of(column) == "text"]
    if texts:
        task += f" data.text=[{','.join(texts)}]" if len(texts) > 1 else f" data.text={texts[0]}"
    print(f"Wrote {len(table):,} rows. Evaluate them with: poml train data=table data.path={typed(out)} {task}")


def _file_content(table: pd.DataFrame, out: Path) -> bytes:
    images = [name for name, column in table.items() if isinstance(column.iloc[0], np.ndarray)]
    if out.suffix != ".parquet":
        require(not images, f"A text file cannot hold this log's images. Set out={typed(out.with_suffix('.parquet'))}.")
        return table.to_csv(index=False, sep="," if out.suffix == ".csv" else "\t").encode()
    # Arrow takes neither an array with several axes nor a sparse column.
    table = table.copy(deep=False)
    for name, column in table.items():
        if name in images:
            table[name] = column.map(_nested)
        elif isinstance(column.dtype, pd.SparseDtype):
            table[name] = column.to_numpy()
    return table.to_parquet()


def _nested(image: Array) -> Any:
    """Lists of its rows, which keep their type."""
    return image if image.ndim == 1 else [_nested(part) for part in image]


def _target_columns(log: Episodes, policies: dict[str, Policy], settings: Settings) -> dict[str, Array]:
    """The first policy's under the default names, and each of several under its own name too."""
    require(
        not any(policy.reads_action or policy.reads_proxy for policy in policies.values()),
        "A policy that reads the staff's choice or the proxy has no plain columns. Simulate with policy=constant, and "
        "give that policy to `poml train`.",
    )
    task, columns = (settings.burn_in, settings.horizon), dict[str, Array]()
    named = {"prob" if log.dose is None else "advice": next(iter(policies))} | {
        name: name for name in policies if len(policies) > 1
    }
    if log.dose is None:
        log, targets = target_matrices(policies, log, np.ones(len(log), bool), *task)
    for prefix, name in named.items():
        if log.dose is None:
            columns |= {f"{prefix}_{action}": pi for action, pi in zip(log.actions, targets[name].T, strict=True)}
        elif doses := policies[name].doses(log, *task):
            columns |= {prefix: doses[0], f"{prefix}_spread": doses[1]}
    return columns


def dqn(config: Config) -> None:
    out = _output(config, (".safetensors",))
    require_count("steps", config["steps"])
    require_count("seed", config["seed"], 0)
    prepare_process(1)
    weights: dict[str, Tensor] = {}
    with progress_bar() as progress:
        task = progress.add_task("Training", total=len(BLURS) * config["steps"])
        for name, blur in BLURS.items():
            trained = train_dqn(blur, config["steps"], config["seed"], lambda: progress.advance(task))
            weights |= {f"{name}_{key}": tensor for key, tensor in trained.items()}
    write_recorded(out.parent, {out.name: save(weights)})
    print(f"Wrote {out}. Use it with env.weights={typed(out)}")


def _output(config: Config, suffixes: tuple[str, ...]) -> Path:
    out = Path(str(config["out"])).expanduser()
    require_choice("The ending of `out`", out.suffix, suffixes)
    require_replaceable([out])
    require(config["overwrite"] or not out.exists(), f"{out} exists. Choose another name, or set overwrite=true.")
    return out
