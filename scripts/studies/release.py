"""The first release's PO-DR on the suite's logs, to set beside the suite's report for the same seeds."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from poml.cli.help import CONFIGS
from poml.cli.inputs import Inputs
from scripts.studies.common import FIRST_RELEASE, parser, print_table, seeds, unpack_release

# The first release has no such environments, so it reads their logs as tables.
EVALUATE = """
import json, sys, poml, torch
torch.set_num_threads(1)
for line in sys.stdin:
    result = poml.evaluate(**json.loads(line), missing="impute", baselines=False, workers=1)
    print(next(iter(result.policies.values())).estimates["po_dr"].value, flush=True)
"""


def inputs_of(env: str, seed: int) -> Inputs:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return Inputs.of(OmegaConf.to_container(compose("train", [f"env={env}", f"seed={seed}"]), resolve=True))


def row(env: str, solver: str, data_seeds: range, release: subprocess.Popen, table: Path) -> list[str]:
    errors = []
    for seed in data_seeds:
        inputs = inputs_of(env, seed)
        (log, _), (name, policy) = inputs.read(), next(iter(inputs.policies.items()))
        log.to_frame().join(policy.probabilities(log).add_prefix("prob_")).to_parquet(table)
        task = {key: getattr(inputs.settings, key) for key in ("gamma", "horizon", "burn_in")}
        print(json.dumps({"data": str(table), "solver": solver, "seed": seed, **task}), file=release.stdin, flush=True)
        errors.append(float(release.stdout.readline()) - inputs.truth(name)["value"])
    return [env, f"{np.mean(errors):+.3g}", f"{np.sqrt(np.mean(np.square(errors))):.3g}"]


if __name__ == "__main__":
    options = parser(__doc__, 40)
    options.add_argument("envs", nargs="+")
    options.add_argument("--solver", default="linear")
    given = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        source, table = unpack_release(Path(scratch)), Path(scratch) / "log.parquet"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        place = {"cwd": source, "env": os.environ | {"PYTHONPATH": str(source)}}
        with subprocess.Popen([sys.executable, "-c", EVALUATE], **pipes, **place) as release:
            rows = (row(env, given.solver, seeds(given), release, table) for env in given.envs)
            print_table(["Problem", f"Bias at {FIRST_RELEASE}", "RMSE"], rows)
