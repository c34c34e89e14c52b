"""The `poml` command. Errors become one line and a non-zero exit."""

import io
import os
import sys
from pathlib import Path

import poml
from poml.cli.help import COMMANDS, command_help, overview
from poml.cli.output import ignore_output
from poml.errors import PomlError, require, suggestion


def main(arguments: list[str] | None = None) -> int:
    try:
        code = _run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        ignore_output()
        return 0
    return code


def _run(arguments: list[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console that lacks a character must not fail a finished run
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help", "--version"):
        print(f"poml {poml.__version__}" if command == "--version" else overview())
        return 0
    if command in COMMANDS and {"-h", "--help"} & set(rest):
        print(command_help(command))
        return 0
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's pool would compete with parallel jobs
    try:
        require(
            command in COMMANDS,
            f"There is no command {command!r}.{suggestion(command, COMMANDS)} Choose one of {', '.join(COMMANDS)}.",
        )
        return _dispatch(command, rest)
    except BrokenPipeError:
        raise
    except (PomlError, OSError, MemoryError) as error:
        from poml.runs.folder import describe

        print(f"poml: {describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print(" ".join(["poml: Stopped.", *getattr(stop, "__notes__", ())]), file=sys.stderr)
        return 130


def _dispatch(command: str, rest: list[str]) -> int:
    if command == "apply":
        require(len(rest) in (2, 3), "Give a run and a table: poml apply RUN TABLE [out=FILE].")
        from poml.cli.apply import apply

        apply(*rest)
        return 0
    if command in ("resume", "report"):
        require(len(rest) == 1, f"Give one folder: poml {command} FOLDER.")
        rest = [os.path.expanduser(rest[0])]
        require(Path(rest[0]).is_dir(), f"There is no folder {rest[0]}. Give one that `poml train` wrote.")
    if command == "report":
        from poml.runs.report import build_report

        report = build_report(Path(rest[0]))
        print(f"{report.text()}\n\nWrote {report.write(Path(rest[0]) / 'report')}")
        return 0
    from poml.cli import launch

    return launch.resume(Path(rest[0])) if command == "resume" else launch.run_hydra(command, rest)
