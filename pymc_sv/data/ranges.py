"""A day's variance from its open, high, low and close."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.notices import warn
from pymc_sv.series import as_frame, as_series, instants_of

PRICES = ("open", "high", "low", "close")


def range_variance(prices: Any, *, overnight: bool = True) -> pd.Series:
    """Estimate each day's variance from its range (Garman and Klass, 1980).

    The result is in percent squared, to go with percent returns as ``realised=``.

    Parameters
    ----------
    prices : DataFrame or path
        With the columns open, high, low and close, in any case; or a vendor's file of them.
    overnight : bool, default True
        Add the squared move from the close before to the open, which close-to-close returns have.

    Returns
    -------
    pandas.Series
        NaN on a day without a range, or whose prices contradict each other.
    """
    if isinstance(prices, str) or hasattr(prices, "__fspath__"):
        from pymc_sv.data.reader import read_prices

        try:
            prices = read_prices(prices, PRICES)
        except ValueError as error:
            raise ValueError(
                f"{error} Such options are those of sv.read_frame(path, kind='levels'), whose "
                "result this function takes."
            ) from None
    instants, frame = instants_of(prices), as_frame(prices)
    named = {re.sub(r"[^a-z]", "", str(column).lower()): column for column in frame}
    if missing := [name for name in PRICES if name not in named]:
        raise ValueError(
            f"The prices have no column {missing[0]!r}, only {list(frame)}. Rename it."
        )
    columns = (as_series(frame[named[name]], f"The {name} prices") for name in PRICES)
    first, high, low, last = (100 * np.log(x.where(x > 0)) for x in columns)
    variance = 0.5 * (high - low) ** 2 - (2 * np.log(2) - 1) * (last - first) ** 2
    if overnight:
        variance += ((first - last.shift()) ** 2).fillna(0.0)
    is_wrong = (high < np.maximum(first, last) - 1e-6) | (low > np.minimum(first, last) + 1e-6)
    if is_wrong.any():
        warn(
            f"On {is_wrong.sum()} day(s), first {is_wrong.idxmax()}, the open or the close lies "
            "outside the low and the high. Those days are gaps."
        )
    variance = variance.where((high > low) & ~is_wrong).rename("range_variance")
    return variance if instants is None else variance.set_axis(instants)
