"""Read the returns that a command's arguments name."""

import warnings
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sv.cli.arguments import READER_OPTIONS
from pymc_sv.data import datasets
from pymc_sv.data.ranges import PRICES, range_variance
from pymc_sv.data.reader import (
    READ_THEM_ALL,
    SeveralSeriesError,
    read_frame,
    read_prices,
    read_returns,
)


def given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the named flags that have a value."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def read_one(arguments: Namespace) -> tuple[pd.Series, str]:
    """Return the returns, and the stem of the output files' names."""
    source, options = Path(arguments.source), given(arguments, READER_OPTIONS)
    if source.is_file():
        try:
            y = read_returns(source, **options)
        except SeveralSeriesError as error:
            advice = "For all the assets, fit --factors 1 fits a factor model, and batch fits each."
            raise ValueError(str(error).replace(READ_THEM_ALL, advice)) from None
        return y, f"{source.stem[:30]}-{y.name}" if arguments.column else source.stem
    if arguments.source not in datasets.NAMES:
        raise FileNotFoundError(
            f"{arguments.source!r} is neither a file nor an example ({', '.join(datasets.NAMES)})."
        )
    if options:
        raise ValueError(
            f"{next(iter(options))}= applies to files, not to the example {arguments.source}. "
            "Drop it."
        )
    return datasets.load(arguments.source), arguments.source


def read_many(arguments: Namespace) -> tuple[pd.DataFrame, str]:
    """Return the returns of all the assets, and the stem of the output files' names."""
    if arguments.realised is not None:
        raise ValueError("--realised applies to one series. Drop it, or fit each by itself.")
    return read_frame(arguments.source, **given(arguments, READER_OPTIONS)), Path(
        arguments.source
    ).stem


def row_dates(arguments: Namespace, is_many: bool) -> pd.DatetimeIndex:
    """Return the dates of a file's values, of which a first price has no return; or else none."""
    read: Any = read_frame if is_many else read_returns
    options = given(arguments, READER_OPTIONS) | {"kind": "levels"}
    # The reading of the returns has said what there is to say of the file.
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, FileNotFoundError):
        return pd.DatetimeIndex(read(arguments.source, **options).index)
    return pd.DatetimeIndex([])


def read_realised(arguments: Namespace) -> Any:
    """Return the realised variances that ``--realised`` names; None if it is not given."""
    if arguments.realised is None:
        return None
    if not (source := Path(arguments.source)).is_file():
        raise ValueError("--realised reads a column of a file, and this source is none. Drop it.")
    is_range, reading = arguments.realised == "range", given(arguments, READER_OPTIONS)
    values = read_prices(source, PRICES if is_range else [arguments.realised], **reading)
    return range_variance(values) if is_range else values
