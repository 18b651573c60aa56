"""The entry point: results on standard output, everything else on standard error."""

import errno
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from pymc_sv.cli.arguments import MODEL_OPTIONS, READER_OPTIONS, build_parser, check_sizes
from pymc_sv.files import WriteError
from pymc_sv.interrupts import never_lost

_FLAGS = (
    *READER_OPTIONS,
    *MODEL_OPTIONS,
    "keep_path",
    "step",
    "level",
    "realised",
    "weights",
    "window",
    "recalibrate",
    "horizon",
    "output",
)
_KEYWORD = re.compile(rf"\b({'|'.join(_FLAGS)})=(?:'([^']*)')?")


def with_flags(message: Any) -> str:
    """Put a library message on one line, with flags in place of its keywords."""
    text = " ".join(str(message).split())
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--no-dayfirst")

    def flag(match: re.Match[str]) -> str:
        value = match[2] or ""
        spaced = value or match.string[match.end() : match.end() + 1].isdigit()
        return f"--{match[1].replace('_', '-')}{' ' if spaced else ''}{value}"

    return _KEYWORD.sub(flag, text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        with never_lost():
            return _run(build_parser().parse_args(argv))
    except KeyboardInterrupt as interrupt:
        print(f"pymc-sv: interrupted. {interrupt}".removesuffix(". "), file=sys.stderr)
        return 130


def _command(name: str) -> tuple[Any, tuple[type[Exception], ...]]:
    """Import a command, and return it with the errors that are the user's to mend."""
    failures = ValueError, OSError, ImportError, MemoryError, OverflowError
    if name == "update":
        from pymc_sv.cli.update import run_update

        return run_update, failures
    from pymc.exceptions import SamplingError

    from pymc_sv.cli.commands import COMMANDS

    return COMMANDS[name], (*failures, SamplingError)


def _run(arguments: Namespace) -> int:
    # These take seconds to import, which --help and a mistyped flag should not wait for.
    with never_lost():
        command, failures = _command(arguments.command)
        from pymc_sv.cli.output import render

    notes: list[str] = []

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        notes.append(with_flags(message))
        print(f"pymc-sv: warning: {notes[-1]}", file=sys.stderr)

    try:
        check_sizes(arguments)
        # PyMC draws its progress bar on standard output.
        with never_lost(), warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.showwarning = show_warning
            table, series, output = command(arguments)
        _print(render(table, series, output, notes, arguments.json))
    except failures as error:
        print(f"pymc-sv: error: {_explained(error)}", file=sys.stderr)
        return 1
    if output.paths and not arguments.quiet:
        print("Wrote", ", ".join(map(str, output.paths.values())), file=sys.stderr)
    return 0


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Python would try again on exit, and print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise WriteError(f"Could not write standard output: {error.strerror}.") from None


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        # Our own files report their failures by name, which leaves those of the compilers.
        return (
            f"Could not write {error.filename or 'the cache of compiled code'}: {error.strerror}. "
            "Make room, or move the caches with NUMBA_CACHE_DIR and PYTENSOR_FLAGS=base_compiledir."
        )
    return with_flags(error) or type(error).__name__
