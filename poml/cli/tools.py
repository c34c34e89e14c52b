"""The commands that leave no run folder: check, simulate and dqn."""

from pathlib import Path

import numpy as np
from rich.progress import Progress
from safetensors.torch import save
from torch import Tensor

from poml.cli.build import Config
from poml.cli.inputs import Inputs
from poml.data.description import describe_log
from poml.envs.dqn import BLURS, train_dqn
from poml.errors import require, require_choice, require_count
from poml.estimation.pipeline import prepare
from poml.policies import Constant, Probabilities
from poml.policies.base import target_matrices
from poml.runs.speed import prepare_process
from poml.storage import write_atomically


def check(config: Config) -> None:
    inputs = Inputs.of(config)
    (log, _), policies, settings = inputs.read(), inputs.policies, inputs.settings
    settings = settings.suited_to(log)
    print(describe_log(log, settings.horizon, settings.burn_in), end="\n\n")
    first = next(iter(policies.values()))
    # A log may be checked before it has a target policy.
    absent = (
        not config["policies"]
        and isinstance(first, Probabilities)
        and first.prefix == "prob_"
        and not first.columns(log)
    )
    log, targets, _ = prepare(log, {"uniform": Constant()} if absent else policies, settings)
    if absent:
        print("The log is sound. It has no prob_<action> columns, so `poml train` will need a policy.")
        return
    for name, pi in targets.items():
        shares = zip(log.actions, pi[log.action >= 0].mean(0), strict=True)
        print(f"Policy {name} takes " + ", ".join(f"{action} {share:.1%}" for action, share in shares))
    print("Ready for `poml train`.")


def simulate(config: Config) -> None:
    out = _output(config, (".csv", ".tsv", ".parquet"))
    inputs = Inputs.of(config)
    require(inputs.simulator, "`poml simulate` needs a simulator. Choose one with env=, and leave data= out.")
    (log, _), settings = inputs.read(), inputs.settings
    log, targets = target_matrices(inputs.policies, log, np.ones(len(log), bool), settings.burn_in, settings.horizon)
    table = log.to_frame()
    for number, (name, pi) in enumerate(targets.items()):
        for prefix in ["prob"] * (number == 0) + [name] * (len(targets) > 1):
            table[[f"{prefix}_{action}" for action in log.actions]] = pi
    if log.is_bandit:
        table = table.drop(columns=["episode", "step", "terminated"])
    text = out.suffix != ".parquet"
    write_atomically(
        out, table.to_csv(index=False, sep="," if out.suffix == ".csv" else "\t") if text else table.to_parquet()
    )
    task = f"gamma={settings.gamma}" + (f" horizon={settings.horizon}" if settings.horizon else "")
    task += f" data.burn_in={settings.burn_in}" if settings.burn_in else ""
    print(f"Wrote {len(table):,} rows. Evaluate them with: poml train data=table data.path={out} {task}")


def dqn(config: Config) -> None:
    out = _output(config, (".safetensors",))
    require_count("steps", config["steps"])
    require_count("seed", config["seed"], 0)
    prepare_process(1)
    weights: dict[str, Tensor] = {}
    with Progress(transient=True) as progress:
        task = progress.add_task("Training", total=len(BLURS) * config["steps"])
        for name, blur in BLURS.items():
            trained = train_dqn(blur, config["steps"], config["seed"], lambda: progress.advance(task))
            weights |= {f"{name}_{key}": tensor for key, tensor in trained.items()}
    write_atomically(out, save(weights))
    print(f"Wrote {out}. Use it with env.weights={out}")


def _output(config: Config, suffixes: tuple[str, ...]) -> Path:
    out = Path(str(config["out"])).expanduser()
    require_choice("The ending of `out`", out.suffix, suffixes)
    require(config["overwrite"] or not out.exists(), f"{out} exists. Choose another name, or set overwrite=true.")
    return out
