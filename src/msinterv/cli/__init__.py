"""The `msinterv` command: a thin layer over the library."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from msinterv.cli import _commands
from msinterv.cli._messages import in_flags, tell
from msinterv.cli._parser import parser
from msinterv.errors import MsintervWarning

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = parser().parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        _run(options)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Keep Python from flushing to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if options.traceback:
            raise
        tell(f"msinterv: error: {_explained(error)}")
        return 1
    return 0


def _run(options: argparse.Namespace) -> None:
    told: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (text := in_flags(str(message))) not in told:
            told.append(text)
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", MsintervWarning)
        warnings.showwarning = show
        if options.command == "estimate":
            _commands.run_estimate(options, told)
        elif options.command == "demo" and options.registry:
            from msinterv.cli._registry_demo import run_registry_demo

            run_registry_demo()
        elif options.command == "demo":
            _commands.run_demo(options)
        else:
            _commands.run_plugins()
    sys.stdout.flush()


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Try fewer covariates or times, or a coarser --grid."
    if isinstance(error, ValueError | ImportError):
        return in_flags(str(error))
    return f"{type(error).__name__}: {error}. Add --traceback to see where it arose."
