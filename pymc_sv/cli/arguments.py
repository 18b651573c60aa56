"""The command line's options."""

import argparse
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from pymc_sv.options import ERROR_PARAMETERS, EXAMPLES, KINDS, STEP_NAMES, ZERO_POLICIES

READER_OPTIONS = (
    "column",
    "kind",
    "dayfirst",
    "date_format",
    "decimal",
    "duplicates",
    "nonpositive",
    "encoding",
    "sheet",
)
MODEL_OPTIONS: tuple[str, ...] = (
    "leverage",
    "errors",
    "mean",
    "ar",
    "in_mean",
    "zeros",
    "zero_threshold",
)
MODEL_OPTIONS += ("season", "order", "components")
SAMPLER_OPTIONS = ("draws", "tune", "chains", "cores")
MODELS: dict[str, dict[str, Any]] = {
    f"sv{lever}{tail}": {"leverage": bool(lever), "errors": errors}
    for tail, errors in (("", "normal"), ("t", "t"), ("g", "lognormal"), ("s", "skew"))
    for lever in ("", "l")
}


_LARGEST = {"tune": 10**8, "chains": 10**4, "horizon": 10**5, "season": 10**5}
_LARGEST |= {"ar": 1000, "order": 100, "components": 100}
# Two values of one of these ask for two things, where two of any other flag override a setting.
_SELECTIONS = ("column", "sheet", "realised", "season", "level")


class _Store(argparse.Action):
    """Stores a flag's value. When the flag is repeated, no value is dropped in silence."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        given = vars(namespace).setdefault("given", {})
        earlier = given.get(self.dest)
        if earlier is not None and self.nargs == "+":
            values = earlier + values
        elif earlier is not None and earlier != values:
            twice = f"{flag} is given as {earlier} and as {values}"
            if self.dest in _SELECTIONS:
                parser.error(f"{twice}, but takes one value. Run the command once for each")
            print(f"pymc-sv: warning: {twice}. The last is used.", file=sys.stderr)
        given[self.dest] = values
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _Store)

    def error(self, message: str) -> NoReturn:
        """Exit with the message and a pointer to the help."""
        self.exit(2, f"pymc-sv: error: {message}. See {self.prog} --help.\n")


def check_sizes(arguments: argparse.Namespace) -> None:
    """Refuse sizes that might fit in memory, but whose work would never end."""
    for name, most in _LARGEST.items():
        if isinstance(value := getattr(arguments, name, None), int) and value > most:
            raise ValueError(f"--{name} is {value:,}. Make it {most:,} at most.")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, not {text!r}")
    return int(text)


def _word_or_number(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _add_common(parser: argparse.ArgumentParser, output: str | None, output_help: str) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        type=Path,
        default=output and Path(output),
        metavar="FOLDER",
        help=output_help,
    )
    group.add_argument("--force", action="store_true", help="replace files that exist")
    group.add_argument("--json", action="store_true", help="print the result as JSON")
    group.add_argument("--quiet", action="store_true", help="show no progress")
    group.add_argument("--seed", type=_seed, help="make the result repeatable")


def _add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", help=f"a file of prices or returns, or an example: {', '.join(EXAMPLES)}"
    )
    file = parser.add_argument_group("file (needed only where it is ambiguous)")
    file.add_argument("--column", help="the column to read")
    file.add_argument("--kind", choices=KINDS, help="what the column holds")
    file.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February"
    )
    file.add_argument("--date-format", help="a strptime format")
    file.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
    )
    file.add_argument(
        "--duplicates", choices=("first", "last"), help="the row to keep of a repeated date"
    )
    file.add_argument("--nonpositive", choices=("drop",), help="skip prices of zero or less")
    file.add_argument("--encoding", help="the text encoding")
    file.add_argument("--sheet", help="the sheet of a workbook")


def _add_realised(parser: Any) -> None:
    parser.add_argument(
        "--realised",
        metavar="COLUMN",
        help="a column of realised variances, or 'range' for the open, high, low and close",
    )


def _add_risk(parser: argparse.ArgumentParser, horizon: int) -> None:
    parser.add_argument(
        "--horizon", type=int, default=horizon, help=f"steps ahead (default: {horizon})"
    )
    parser.add_argument(
        "--level", type=float, default=0.01, help="the tail probability (default: 0.01)"
    )
    parser.add_argument(
        "--weights",
        nargs="+",
        metavar="NAME=W",
        help="a portfolio's holdings, or a file of names and weights (default: equal)",
    )


def _add_recalibrate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recalibrate",
        type=int,
        metavar="N",
        help="correct one-step risk by the last N forecasts, such as 500",
    )


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    _add_source(parser)
    model = parser.add_argument_group("model")
    model.add_argument(
        "--leverage", action="store_true", help="correlate returns with the next volatility"
    )
    model.add_argument(
        "--errors", choices=ERROR_PARAMETERS, help="the errors' law (default: normal)"
    )
    model.add_argument(
        "--mean", choices=("zero", "constant"), help="default: zero, or constant with --ar"
    )
    model.add_argument("--ar", type=int, metavar="P", help="lags of the return in the mean")
    model.add_argument("--in-mean", action="store_true", help="add a risk premium to the mean")
    model.add_argument(
        "--zeros", choices=ZERO_POLICIES, help="what an exact zero means (default: censor)"
    )
    model.add_argument(
        "--zero-threshold", type=float, metavar="SIZE", help="the smallest return that registers"
    )
    model.add_argument(
        "--season", type=_word_or_number, help="weekday, month, 'time of day', or a period"
    )
    model.add_argument("--order", type=int, metavar="P", help="make the log variance an AR(p)")
    model.add_argument("--components", type=int, metavar="K", help="make it a sum of AR(1) paths")
    _add_realised(model)
    sampler = parser.add_argument_group("sampler")
    sampler.add_argument("--draws", type=int, help="draws per chain (default: 1000)")
    sampler.add_argument("--tune", type=int, help="warm-up draws per chain (default: 1000)")
    sampler.add_argument("--chains", type=int, help="default: 4, or 2 when comparing samplers")
    sampler.add_argument("--cores", type=int, help="default: all, or 1 when comparing samplers")


def build_parser() -> Parser:
    """Return the parser of all the commands."""
    parser = Parser(
        prog="pymc-sv", description="Fit Bayesian stochastic volatility models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=version("pymc_sv"))
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "Fit a series; print the summary, and write the trace and a plot.")
    _add_fitting(fit)
    fit.add_argument(
        "--step", choices=STEP_NAMES, default="auto", help="the sampler (default: auto)"
    )
    fit.add_argument(
        "--keep-path",
        type=_word_or_number,
        default="summary",
        metavar="HOW",
        help="all, summary (the default), or k for every k-th draw",
    )
    fit.add_argument("--factors", type=int, help="fit a factor model to all of the file's assets")
    fit.add_argument(
        "--common-volatility", action="store_true", help="add a log variance that they all share"
    )
    _add_common(fit, ".", "where to write (default: here)")

    forecast = command("forecast", "Forecast volatility and risk from a saved trace.")
    forecast.add_argument("trace", type=Path, help="a netCDF file written by fit")
    _add_risk(forecast, 10)
    _add_common(forecast, None, "also write the table and a plot here")

    compare = command("compare", "Compare samplers on one model, or models on one series.")
    _add_fitting(compare)
    what = compare.add_mutually_exclusive_group()
    what.add_argument(
        "--samplers",
        nargs="+",
        choices=STEP_NAMES,
        metavar="STEP",
        help=f"of {', '.join(STEP_NAMES[1:])} (default: the first four)",
    )
    what.add_argument(
        "--models",
        nargs="+",
        choices=MODELS,
        metavar="MODEL",
        help=f"of {', '.join(MODELS)} (l: leverage, t: Student-t, g: log-normal, s: skewed)",
    )
    _add_common(compare, None, "also write the table here")

    batch = command("batch", "Fit each asset of a file; print a table, and write the traces.")
    _add_fitting(batch)
    _add_common(batch, ".", "where to write; a rerun reuses the fits there (default: here)")

    backtest = command("backtest", "Forecast each return from earlier ones, and test the risk.")
    _add_fitting(backtest)
    backtest.add_argument("--window", type=int, help="returns in the first fit (default: 1000)")
    backtest.add_argument("--refit-every", type=int, metavar="N", help="default: 250")
    backtest.add_argument("--scheme", choices=("expanding", "rolling"), help="default: expanding")
    backtest.add_argument("--levels", type=float, nargs="+", help="default: 0.01 0.05")
    _add_recalibrate(backtest)
    _add_common(backtest, None, "also write the daily table and a plot here")

    update = command("update", "Take in new rows without a refit; print the next period's risk.")
    update.add_argument("saved", type=Path, help="a netCDF file written by fit or by update")
    _add_source(update)
    _add_realised(update)
    _add_risk(update, 1)
    _add_recalibrate(update)
    _add_common(update, None, "where to write the state and covariance (default: beside saved)")
    return parser
