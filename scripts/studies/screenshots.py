"""The README's sweep, as its report and TensorBoard show it. It needs Chromium."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from tensorboard.program import TensorBoard

from scripts.studies.common import image_path, parse, parser, report, sweep

SETTINGS = ["env=stages", "env.number=2", "network.width=1,8,64", "seed=0,1,2", "baselines=false"]
ESTIMATES = "#scalars&_smoothingWeight=0&tagFilter=%5E(answer%7Cestimate%2Fpo_m)"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]


def screenshot(address: str, size: str, picture: Path) -> None:
    browser = shutil.which("chromium") or sys.exit("Install Chromium, so that `chromium` is on the PATH.")
    options = ["--headless", "--hide-scrollbars", "--virtual-time-budget=20000", f"--window-size={size}", *QUIET]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.append("--no-sandbox")  # root cannot start it otherwise
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [browser, *options, f"--user-data-dir={profile}", f"--screenshot={picture}", address]
        subprocess.run(command, check=True, capture_output=True)
    print(picture)


def main() -> None:
    arguments = parse(parser(__doc__, runs=None))
    folder = sweep("widths", *SETTINGS)
    screenshot((report(folder) / "report.html").as_uri(), "1200,845", image_path(arguments, "report.png"))
    board = TensorBoard()
    board.configure(logdir=folder.name, host="localhost", port=0, load_fast="false", reload_interval=0)
    with chdir(folder.parent):  # the page shows its folder's path
        screenshot(board.launch() + ESTIMATES, "1500,740", image_path(arguments, "tensorboard.png"))


if __name__ == "__main__":
    main()
