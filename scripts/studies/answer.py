"""The picture of the naive estimate, poml's and the truth, on one log of each of four simulators."""

import shutil

from scripts.studies.common import image_path, parse, parser, report, sweep


def main() -> None:
    arguments = parse(parser(__doc__, runs=None))
    settings = ["solver=linear", "env=process1d,binary,base,therapy", "env.rollouts=20000"]
    folder = report(sweep("answer", *settings, f"seed={arguments.first_seed}"))
    print(shutil.copy(folder / "answer.png", image_path(arguments, "answer.png")))


if __name__ == "__main__":
    main()
