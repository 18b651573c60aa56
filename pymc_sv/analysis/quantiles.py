"""A forecast as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.options import probability


def forecast_quantiles(
    idata: Trace,
    quantiles: Sequence[float] = (0.05, 0.16, 0.5, 0.84, 0.95),
    *,
    var_name: str = "y",
) -> pd.DataFrame:
    """Return a forecast's quantiles by series and date.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of :func:`forecast`.
    quantiles : sequence of float
        By default the median, and the ends of the 68% and 90% intervals.
    var_name : str, default "y"
        A variable of ``predictions``.

    Returns
    -------
    pandas.DataFrame
        A row for each series and time, or for each time of a single series, and a column such as
        "5%" for each quantile.
    """
    levels = [probability("quantiles", x, 0.05) for x in np.atleast_1d(quantiles).tolist()]
    predictions = get_group(exact_trace(idata), "predictions")
    if not predictions:
        raise ValueError("The trace has no forecast. Pass the result of sv.forecast(idata, 8).")
    if var_name not in predictions:
        raise ValueError(
            f"The forecast has no '{var_name}'. Pass one of {list(predictions)} as var_name=."
        )
    found = (
        predictions[var_name].quantile(levels, ("chain", "draw")).transpose(..., "time", "quantile")
    )
    rows = found.isel(quantile=0).to_series().index
    columns = [f"{100 * x:g}%" for x in levels]
    return pd.DataFrame(found.values.reshape(-1, len(levels)), rows, columns)
