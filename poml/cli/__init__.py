"""The `poml` command. Errors become one line and a non-zero exit."""

import io
import os
import re
import sys
from pathlib import Path

import poml
from poml.cli.help import COMMANDS, command_help, overview
from poml.cli.output import ignore_output
from poml.errors import PomlError, require, require_choice, suggestion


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
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch's large tensors get huge pages, as NumPy's do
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
        require(len(rest) >= 2, "Give a run and a table: poml apply RUN TABLE [out=FILE].")
        from poml.cli.apply import apply

        apply(*rest)
        return 0
    if command == "report":
        return _report(rest)
    require(command != "resume" or len(rest) == 1, "Give one folder: poml resume FOLDER.")
    stopped = _folder(rest[0]) if command == "resume" else None
    from poml.cli import launch

    return launch.run_hydra(command, rest) if stopped is None else launch.resume(stopped)


def _report(words: list[str]) -> int:
    settings = [word for word in words if "=" in word and not Path(os.path.expanduser(word)).is_dir()]
    options = dict(word.split("=", 1) for word in settings if "/" not in word.partition("=")[0])
    for key in options:
        require_choice("A setting of `poml report`", key, ("out", "x", "metric", "estimators"))
    folders = [_folder(word) for word in words if word.partition("=")[0] not in options]
    require(folders, "Give one folder or more: poml report FOLDER [FOLDER ...] [out=FOLDER].")
    out = Path(options.pop("out", folders[0] / ("report" if len(folders) == 1 else "comparison"))).expanduser()
    from poml.runs.report import build_report, sources_of
    from poml.runs.report.request import Request
    from poml.runs.report.tidy import Runs

    if options:
        request = Request(options.get("x"), options.get("metric"), re.findall(r"\w+", options.get("estimators", "")))
        print(request.write(Runs.of(sources_of(folders)), out))
    else:
        report = build_report(folders)
        print(f"{report.text()}\n\nWrote {report.write(out)}")
    return 0


def _folder(word: str) -> Path:
    folder = Path(os.path.expanduser(word))
    require(folder.is_dir(), f"There is no folder {folder}. Give one that `poml train` wrote.")
    return folder
