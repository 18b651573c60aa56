"""Plots over time: the fitted volatility, and forecasts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.covariances import covariances
from pymc_sv.analysis.plots.canvas import ACCENT, MAIN, MUTED, Axes, axes, positions
from pymc_sv.analysis.traces import exact_trace, observed_series
from pymc_sv.analysis.volatility import find_volatility
from pymc_sv.models.stored import flat_draws
from pymc_sv.options import choice, probability


def _returns(trace: Trace, length: int | None = None) -> pd.Series | None:
    """Return the trace's one observed series, if it has just one of the right length."""
    observed = get_group(trace, "observed_data").data_vars
    names = [name for name, y in observed.items() if y.ndim == 1 and length in (None, y.size)]
    return observed_series(trace, str(names[0])) if len(names) == 1 else None


def _bands(
    trace: Trace, name: str, levels: Sequence[float], model: pm.Model | None
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the volatility's quantiles by time, and the returns if they are known."""
    bands, returns = find_volatility(trace, name, levels, model)
    if bands.ndim > 2:
        raise ValueError("The fit has several series. Plot one of sv.volatility(idata) yourself.")
    return pd.DataFrame(bands.values.T, bands.get_index(bands.dims[1])), returns


def plot_volatility(
    idata: Trace,
    *,
    prob: float = 0.9,
    annualise: float | bool = False,
    var_name: str = "h",
    model: pm.Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the median of :func:`volatility`, with a band, over the absolute returns.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prob : float, default 0.9
        The probability inside the band.
    annualise : float or bool, default False
        The periods in a year; True means 252.
    var_name : str, default "h"
        Where there are several series, the one to plot, or its path.
    model : pm.Model, optional
        As in :func:`volatility`.
    ax : matplotlib.axes.Axes, optional
    """
    tail, trace = (1 - probability("prob", prob, 0.9)) / 2, exact_trace(idata)
    if not annualise >= 0:
        raise ValueError(
            f"annualise must be the periods in a year, such as 252, not {annualise!r}."
        )
    scale = np.sqrt(252 if annualise is True else annualise or 1)
    bands, y = _bands(trace, var_name, [tail, 0.5, 1 - tail], model)
    ax, bands = axes(ax, wide=True), scale * bands
    time = positions(ax, bands.index)
    if y is not None:
        ax.plot(
            time,
            scale * np.abs(y),
            color=MUTED,
            lw=0.4,
            alpha=0.6,
            label="absolute return",
        )
    ax.fill_between(
        time,
        bands[0],
        bands[2],
        color=MAIN,
        alpha=0.35,
        lw=0,
        zorder=3,
        label=f"{prob:.0%} interval",
    )
    ax.plot(time, bands[1].to_numpy(), color=MAIN, lw=1, zorder=4, label="median volatility")
    ax.set(
        ylabel="annualised volatility" if annualise else "volatility", ylim=(0, None), xmargin=0.01
    )
    ax.legend(frameon=False)
    return ax


def plot_correlations(
    idata: Trace,
    pairs: Sequence[tuple[str, str]] | None = None,
    *,
    prob: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plot the posterior median of correlations over time, with bands.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_cholesky_model`.
    pairs : sequence of (str, str), optional
        By default the first series with each of the others.
    prob : float, default 0.9
        The probability inside the bands.
    ax : matplotlib.axes.Axes, optional
    """
    tail, correlation = (1 - probability("prob", prob, 0.9)) / 2, covariances(idata)["correlation"]
    names = [str(name) for name in correlation["series"].values]
    pairs = pairs or [(names[0], other) for other in names[1:]]
    if unknown := [name for pair in pairs for name in pair if name not in names]:
        raise ValueError(f"pairs names {unknown[0]!r}, but the series are {names}.")
    ax = axes(ax, wide=True)
    time = positions(ax, correlation.get_index("time"))
    for first, second in pairs:
        low, median, high = np.quantile(
            correlation.sel(series=first, other=second), [tail, 0.5, 1 - tail], (0, 1)
        )
        (line,) = ax.plot(time, median, lw=1, label=f"{first} and {second}")
        ax.fill_between(time, low, high, color=line.get_color(), alpha=0.15, lw=0)
    ax.set(ylabel="correlation", xmargin=0.01)
    ax.legend(frameon=False, ncols=min(len(pairs), 4), loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_forecast(
    idata: Trace,
    *,
    kind: str = "volatility",
    history: int = 100,
    model: pm.Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a fan of the 50%, 80% and 95% forecast intervals after the recent past.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of :func:`forecast`.
    kind : {"volatility", "returns"}, default "volatility"
    history : int, default 100
        The past points to show.
    model : pm.Model, optional
        As in :func:`volatility`.
    ax : matplotlib.axes.Axes, optional
    """
    trace, kind = exact_trace(idata), choice("kind", kind, ("volatility", "returns"))
    predictions = get_group(trace, "predictions")
    if "h" not in predictions or predictions["h"].ndim != 3:
        raise ValueError(
            "The trace has no univariate forecast. Pass it the result of sv.forecast(idata, "
            "horizon)."
        )
    if kind == "returns":
        future, past = flat_draws(predictions, "y"), _returns(trace)
    else:
        future, past = (
            np.exp(flat_draws(predictions, "h") / 2),
            _bands(trace, "h", [0.5], model)[0][0],
        )
    ax, index = axes(ax, wide=True), predictions.get_index("time")
    if past is not None and history > 0:
        past = past.iloc[-history:]
        if past.index.dtype.kind != index.dtype.kind or index[0] <= past.index[-1]:
            past.index = pd.RangeIndex(1 - len(past), 1)
        ax.plot(
            positions(ax, past.index),
            past.to_numpy(),
            color=MAIN,
            lw=1,
            label="observed" if kind == "returns" else "fitted median",
        )
    time = positions(ax, index)
    for prob, alpha in ((0.95, 0.15), (0.8, 0.25), (0.5, 0.4)):
        low, high = np.quantile(future, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        draw = ax.fill_between if len(time) > 1 else ax.vlines
        draw(
            time,
            low,
            high,
            color=ACCENT,
            alpha=alpha,
            lw=0 if len(time) > 1 else 8,
            label=f"{prob:.0%} interval",
        )
    ax.plot(
        time,
        np.median(future, axis=0),
        color=ACCENT,
        marker="." if len(time) == 1 else "",
        label="forecast median",
    )
    ax.set(ylabel="return" if kind == "returns" else "volatility", xmargin=0.01)
    ax.legend(frameon=False, loc="upper left")
    return ax
