"""The figures of docs/experiments.md, by that page's own commands."""

import re
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from scripts.studies.common import DOCS, image_path, parse, parser

FIGURES = {"rmse_by_env_episodes": "machine_size", "bias_by_env_logged_arguments_strength": "machine_confounding"}

if __name__ == "__main__":
    arguments = parse(parser(__doc__, runs=None))
    commands = "\n".join(re.findall(r"```bash\n(.*?)```", (DOCS / "experiments.md").read_text(), re.DOTALL))
    with TemporaryDirectory() as folder:
        shutil.copy(DOCS / "examples/machine.py", folder)
        subprocess.run(["bash", "-e", "-c", commands], cwd=folder, check=True)
        for name, published in FIGURES.items():
            figure = Path(folder, f"outputs/machine/report/{name}.png")
            print(shutil.copy(figure, image_path(arguments, f"{published}.png")))
