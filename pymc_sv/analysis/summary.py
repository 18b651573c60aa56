"""ArviZ's summary table, with the papers' diagnostics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv._compat import Trace, get_group, summarise
from pymc_sv.analysis.traces import weighted_trace
from pymc_sv.options import whole_number
from pymc_sv.sampling.mixing import (
    geweke_p_value,
    inefficiency,
    parameter_names,
    path_ends,
    scalar_draws,
)
from pymc_sv.sampling.weights import (
    normalised_weights,
    resample,
    weight_efficiency,
    weighted_moments,
)


def summary(
    idata: Trace,
    var_names: Sequence[str] | str | None = None,
    *,
    bandwidth: int | None = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Summarise the parameters' posterior.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_names : str or sequence of str, optional
        By default every variable that is not a time series; if there is none, the last
        value of each path.
    bandwidth : int, optional
        The lags in the Parzen window. By default ten autocorrelation times.
    **kwargs
        Passed to ``arviz.summary``.

    Returns
    -------
    pandas.DataFrame
        ArviZ's columns, then ``inefficiency`` (draws per independent draw, by a Parzen
        window) and ``geweke_p`` (small if a chain's start differs from its end). For a
        trace with log weights the estimates are weighted, and the effective sizes and
        Monte Carlo errors allow for the weights.
    """
    idata = weighted_trace(idata)
    posterior = get_group(idata, "posterior")
    names = (
        [var_names] if isinstance(var_names, str) else list(var_names or parameter_names(posterior))
    )
    if not names:
        posterior = path_ends(posterior)
        names = list(map(str, posterior.data_vars))
    for name in set(names) - set(posterior.data_vars):
        raise ValueError(
            f"'{name}' is not in the posterior, which has {list(posterior.data_vars)}."
        )
    bandwidth = bandwidth and whole_number("bandwidth", bandwidth)
    table = pd.DataFrame(summarise(posterior[names], **kwargs))
    draws = [values for _, values in scalar_draws(posterior, names)]
    if (weights := normalised_weights(idata)) is not None:
        drawn = get_group(resample(idata, random_seed=0), "posterior")
        resampled = summarise((drawn if names[0] in drawn else path_ends(drawn))[names], **kwargs)
        _apply_weights(table, resampled, draws, weights)
    table["inefficiency"] = [inefficiency(values, bandwidth) for values in draws]
    table["geweke_p"] = [geweke_p_value(values, bandwidth) for values in draws]
    return table


def _apply_weights(
    table: pd.DataFrame, resampled: pd.DataFrame, draws: list[np.ndarray], weights: np.ndarray
) -> None:
    efficiency = weight_efficiency(weights)
    moments = dict(
        zip(
            ("mean", "sd"), np.transpose([weighted_moments(x, weights) for x in draws]), strict=True
        )
    )
    for column in table:
        if column in moments:
            table[column] = moments[column]
        elif column.startswith("ess"):
            table[column] = table[column] * efficiency
        elif column.startswith("mcse"):
            table[column] = table[column] / np.sqrt(efficiency)
        elif column != "r_hat":
            table[column] = resampled[column]
