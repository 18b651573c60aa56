"""The entry point: results on standard output, everything else on standard error."""

import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from pymc_sv.cli.arguments import MODEL_OPTIONS, READER_OPTIONS, build_parser

_FLAGS = (
    *READER_OPTIONS,
    *MODEL_OPTIONS,
    "keep_path",
    "step",
    "level",
    "realised",
    "weights",
    "window",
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
    arguments = build_parser().parse_args(argv)
    # These take seconds to import, which --help and a mistyped flag should not wait for.
    from pymc.exceptions import SamplingError

    from pymc_sv.cli.commands import COMMANDS
    from pymc_sv.cli.output import render

    notes: list[str] = []

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        notes.append(with_flags(message))
        print(f"pymc-sv: warning: {notes[-1]}", file=sys.stderr)

    try:
        # PyMC draws its progress bar on standard output.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.showwarning = show_warning
            table, series, output = COMMANDS[arguments.command](arguments)
    except (ValueError, OSError, ImportError, MemoryError, SamplingError) as error:
        print(f"pymc-sv: error: {with_flags(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"pymc-sv: interrupted. {interrupt}".removesuffix(". "), file=sys.stderr)
        return 130
    print(render(table, series, output, notes, arguments.json))
    if output.paths and not arguments.quiet:
        print("Wrote", ", ".join(map(str, output.paths.values())), file=sys.stderr)
    return 0
