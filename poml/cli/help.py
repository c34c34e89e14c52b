"""Help that needs no heavy import."""

import textwrap
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"

FITTING = ("train", "learn")  # the commands that leave a run folder, and that can sweep
COMMANDS = {
    "train": """Estimate what a policy would earn, from a simulator or from your own log.

usage: poml train [key=value ...] [-m] [--config-dir FOLDER]

  poml train                                   the 1-d process
  poml train env=cartpole_noise kernel.bandwidth=0.5 seed=3
  poml train data=table data.path=logs.csv gamma=0.9
  poml train solver=linear horizon=3 gamma=1 env=noisy_obs
  poml train -m seed='range(10)' env.sigma=0.5,1 hydra/launcher=joblib

  -m            sweep over the values that are listed with commas
  --cfg job     print every setting, and stop
  --config-dir  also look for your own configs in FOLDER

The results go to outputs/, or to hydra.run.dir=FOLDER (hydra.sweep.dir for a sweep).
""",
    "learn": """Learn a policy, and value it on episodes that had no part in that.

usage: poml learn [key=value ...] [-m] [--config-dir FOLDER]

  poml learn env=therapy
  poml learn data=table data.path=logs.csv gamma=0.9 learner.kind=linear
  poml learn env=therapy learner.budget='{1:0.2}'
  poml learn -m env=therapy learner.kind=tree,linear,network

It takes the options of `poml train`. `poml learn --cfg job` lists its own.
""",
    "apply": """Print a learned policy's action for each row of a table.

usage: poml apply RUN TABLE [out=FILE] [ids=A,B] [encoding=...] [delimiter=...] [decimal=...] [sheet=...]

RUN is a folder of `poml learn`, or a policy's file. FILE is .csv or .parquet.
The output begins with the columns that look like ids, or with those that you name.
The table is read as the policy's log was, unless you give other options.
""",
    "check": """Print what poml reads from a log, and every row that it leaves out. Trains nothing.

usage: poml check data=table data.path=FILE [key=value ...]

It takes the options of `poml train`, such as data.observations='[pulse,pressure]'.
""",
    "simulate": """Write a simulated log as a table, with the target policy's probabilities.

usage: poml simulate out=FILE [env=NAME] [key=value ...]

FILE ends in .csv, .tsv or .parquet. It takes the options of `poml train`, such as env.episodes=500.
""",
    "resume": """Go on with a run or a sweep that was stopped. Finished jobs are left alone.

usage: poml resume FOLDER
""",
    "report": """Print the answer of a run or a sweep, and write report.html, report.csv and figures.

usage: poml report FOLDER [FOLDER ...] [out=FOLDER] [x=KEY] [metric=NAME] [estimators=[A,B]]

  poml report outputs/sweep
  poml report outputs/sweep x=env.episodes metric=rmse 'estimators=[po_dr,dr]'

With x, metric or estimators, it writes one figure for a paper, and its table. The metrics are bias,
rmse, log_bias, log_mse, coverage, width, estimate and held_out_score. Other swept keys become panels.

Several runs or sweeps are compared on the same axes. The files go to FOLDER/report,
or for several to the first one's FOLDER/comparison.
""",
    "dqn": """Train the three Q-networks behind poml's CartPole policies.

usage: poml dqn out=FILE.safetensors [steps=20000] [seed=0]

Use them with env.weights=FILE.safetensors.
""",
}

# The configs of configs/env, by what each is for. docs/environments.md describes them.
ENVIRONMENTS = {
    "the paper's experiments": ["process1d", "binary", "cartpole_noise", "cartpole_mask"],
    "exact answers for tests": ["noisy_obs", "time_varying", "bandit_tabular", "bandit_continuous"],
    "random processes for coverage": ["zoo", "stages", "neglect", "control"],
    "everyday studies": ["jagged", "nie_wager", "past_spending", "zivich", "fixed_trait", "slow_state"],
    "logs shaped like real ones": ["base", "small", "late", "greedy", "greedy_covariates", "triage", "retention"],
    "many columns": ["covariates_10", "covariates_40", "sensors_30", "icu", "tangle_16", "tangle_40"],
    "many actions and doses": ["actions_8", "actions_80", "dosing", "dosing_once", "demand", "demand_large"],
    "published bandits and horizons": ["cui", "cui_60", "miao_1", "miao_3", "miao_5", "miao_16", "miao_3_large"],
    "learning a policy": ["therapy", "regimes"],
    "images and text": ["scans", "notes"],
    "broken assumptions": ["sticky", "reads"],
    "your own": ["gymnasium"],
}


def overview() -> str:
    lines = [f"  {name:<9} {text.splitlines()[0]}" for name, text in COMMANDS.items()]
    return "\n".join(
        [
            "poml estimates what a policy would earn, from logs whose actions were chosen on hidden information.",
            "\nusage: poml COMMAND [key=value ...]\n",
            *lines,
            "\n`poml COMMAND --help` says more. `poml --version` prints the version.",
        ]
    )


def command_help(command: str) -> str:
    if command not in FITTING:
        return COMMANDS[command].rstrip()
    lines = [COMMANDS[command], "Environments, as in env=binary (docs/environments.md describes each):"]
    for purpose, names in ENVIRONMENTS.items():
        lines.append(_listed(purpose, names))
    lines.append("\nOther choices, as in solver=linear:")
    for group in sorted({path.parent for path in CONFIGS.glob("*/*.yaml")}):
        if group.name != "env":
            lines.append(_listed(group.name, sorted(path.stem for path in group.glob("*.yaml"))))
    lines.append("  hydra/launcher: basic, joblib, slurm, submitit_local")
    lines.append("  hydra/sweeper: basic, optuna")
    return "\n".join(lines)


def _listed(title: str, names: list[str]) -> str:
    return textwrap.fill(f"  {title}: {', '.join(names)}", 80, subsequent_indent="    ")
