"""Example series, from the data that ship with the package arch (the ``examples`` extra)."""

import importlib

import numpy as np
import pandas as pd

from pymc_sv.options import EXAMPLES, choice

__all__ = ["NAMES", "load"]

NAMES = EXAMPLES
_PRICE_COLUMNS = dict(zip(NAMES, ("Adj Close", "Adj Close", "DCOILWTICO"), strict=True))


def load(name: str) -> pd.Series:
    """Load an example series of daily percent log returns.

    Parameters
    ----------
    name : {"sp500", "nasdaq", "wti"}
        The S&P 500 or the NASDAQ Composite, 1999 to 2018 (Yahoo Finance), or West
        Texas Intermediate crude oil, 1986 to 2019 (FRED).

    Returns
    -------
    pandas.Series
        Dated, oldest first, and with the mean left in.
    """
    name = choice("The data set", name, NAMES)
    try:
        source = importlib.import_module(f"arch.data.{name}")
    except ImportError:
        raise ImportError(
            "The example data come with the package arch. Run: pip install arch"
        ) from None
    prices = source.load()[_PRICE_COLUMNS[name]].dropna()
    return (100 * np.log(prices).diff().iloc[1:]).rename(name).rename_axis("time")
