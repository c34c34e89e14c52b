"""Printing to a reader who may have gone."""

import os
import sys


def say(text: str) -> None:
    """A closed pipe does not stop the work."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        ignore_output()


def ignore_output() -> None:
    """Later writes, such as Python's own at exit, then succeed."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
