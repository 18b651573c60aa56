"""Plots over time: the fitted volatility, and forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.covariances import covariances
from pymc_sv.analysis.dates import periods_per_year
from pymc_sv.analysis.multivariate import multivariate_description
from pymc_sv.analysis.plots.canvas import ACCENT, MAIN, MUTED, Axes, axes, plain, positions
from pymc_sv.analysis.traces import FROM_STATE, description_of, exact_trace
from pymc_sv.analysis.volatility import find_volatility
from pymc_sv.models.spec import SERIES_NAME
from pymc_sv.options import choice, probability


def _subject(trace: Trace) -> str:
    """Say what was observed. A VAR's series are as a rule levels."""
    return "series" if description_of(trace).get("kind") == "var" else "return"


def _units(trace: Trace) -> str:
    return f"in the units of the {_subject(trace).removesuffix('s')}s"


def _column(values: xr.DataArray, series: Any, ndim: int) -> xr.DataArray:
    """Pick one series of an array that has them on one more axis than ``ndim``."""
    if values.ndim == ndim:
        if series is not None:
            raise ValueError("The fit has one series. Drop series=.")
        return values
    dim = values.dims[-1]
    names = list(map(str, values.get_index(dim)))
    if str(series) not in names:
        raise ValueError(f"The fit has several series. Name one of {names[:20]} as series=.")
    return values.isel({dim: names.index(str(series))})


def _returns(trace: Trace, series: Any) -> pd.Series | None:
    """Return the trace's observed series, if it has just one variable of them."""
    group = get_group(trace, "observed_data")
    observed = [group["y"]] if "y" in group else list(group.data_vars.values())
    return _column(observed[0], series, 1).to_series() if len(observed) == 1 else None


def _bands(
    trace: Trace, name: str, levels: Sequence[float], model: pm.Model | None, series: Any
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the volatility's quantiles by time, and the returns if they are known."""
    bands, returns = find_volatility(trace, name, levels, model)
    if returns is not None and bands.ndim > 2:
        returns = _column(bands[0].copy(data=returns), series, 1).values
    bands = _column(bands, series, 2)
    return pd.DataFrame(bands.values.T, bands.get_index(bands.dims[1])), returns


def _title(trace: Trace, what: str, series: Any) -> str:
    name = get_group(trace, "posterior").attrs.get(SERIES_NAME) if series is None else series
    return what if name is None else f"{what}: {plain(name)}"


def plot_volatility(
    idata: Trace,
    *,
    prob: float = 0.9,
    annualise: float | bool = False,
    var_name: str = "h",
    series: Any = None,
    model: pm.Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the median of :func:`volatility`, with a band, over any absolute returns.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prob : float, default 0.9
        The probability inside the band.
    annualise : float or bool, default False
        The periods in a year. True counts them in the dates, and without dates means 252.
    var_name : str, default "h"
        Where there are several observed variables, the one to plot, or its path.
    series : label, optional
        The column of a panel, a factor model or a VAR.
    model : pm.Model, optional
        As in :func:`volatility`.
    ax : matplotlib.axes.Axes, optional
    """
    tail, trace = (1 - probability("prob", prob, 0.9)) / 2, exact_trace(idata)
    if not annualise >= 0:
        raise ValueError(
            f"annualise must be the periods in a year, such as 252, not {annualise!r}."
        )
    bands, y = _bands(trace, var_name, [tail, 0.5, 1 - tail], model, series)
    scale = np.sqrt(periods_per_year(bands.index) if annualise is True else annualise or 1)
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
        title=_title(trace, "Volatility", series),
        ylabel=f"{'annualised ' * bool(annualise)}volatility ({_units(trace)})",
        ylim=(0, None),
        xmargin=0.01,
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
        As in :func:`covariances`.
    pairs : sequence of (str, str), optional
        By default the first series with each of the next six.
    prob : float, default 0.9
        The probability inside the bands.
    ax : matplotlib.axes.Axes, optional
    """
    tail, trace = (1 - probability("prob", prob, 0.9)) / 2, exact_trace(idata)
    names = multivariate_description(trace)["series"]
    pairs = pairs or [(names[0], other) for other in names[1:7]]
    pairs = [(str(first), str(second)) for first, second in pairs]
    if unknown := [name for pair in pairs for name in pair if name not in names]:
        raise ValueError(f"pairs names {unknown[0]!r}, but the series are {names}.")
    ax = axes(ax, wide=True)
    for first, second in pairs:
        correlation = covariances(trace, series=[first, second])["correlation"][..., 0, 1]
        time = positions(ax, correlation.get_index("time"))
        low, median, high = np.quantile(correlation, [tail, 0.5, 1 - tail], (0, 1))
        (line,) = ax.plot(time, median, lw=1, label=f"{first} and {second}")
        ax.fill_between(time, low, high, color=line.get_color(), alpha=0.3 / (1 + len(pairs)), lw=0)
    ax.set(title="Correlations over time", ylabel="correlation", xmargin=0.01)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_forecast(
    idata: Trace,
    *,
    kind: str = "volatility",
    history: int = 100,
    series: Any = None,
    model: pm.Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a fan of the 50%, 80% and 95% forecast intervals after the recent past.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of :func:`forecast`.
    kind : {"volatility", "series", "returns"}, default "volatility"
        "series", or "returns", is the observed series itself: a VAR's fan chart.
    history : int, default 100
        The past points to show.
    series : label, optional
        The column of a panel, a factor model or a VAR.
    model : pm.Model, optional
        As in :func:`volatility`.
    ax : matplotlib.axes.Axes, optional
    """
    trace, kind = exact_trace(idata), choice("kind", kind, ("volatility", "series", "returns"))
    kind = "returns" if kind == "series" else kind
    predictions = get_group(trace, "predictions")
    name = (
        "y" if kind == "returns" else "y_log_variance" if "y_log_variance" in predictions else "h"
    )
    if name not in predictions:
        raise ValueError(
            "The trace has no univariate forecast. Pass it the result of sv.forecast(idata, "
            "horizon)."
        )
    predictions = predictions.transpose("chain", "draw", "time", ...).sortby("time")
    future = _column(predictions[name], series, 3).values.reshape(-1, predictions.sizes["time"])
    if kind == "returns":
        past = _returns(trace, series)
    elif FROM_STATE in predictions.attrs:
        filtered = get_group(trace, "filtered")
        future, past = np.exp(future / 2), filtered["volatility"].to_series() if filtered else None
    else:
        future, past = np.exp(future / 2), _bands(trace, "h", [0.5], model, series)[0][0]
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
    what = _subject(trace) if kind == "returns" else "volatility"
    title, label = _title(trace, f"Forecast of the {what}", series), f"{what} ({_units(trace)})"
    if what == "series":
        title, label = f"Forecast of {plain(series)}", plain(series)
    ax.set(title=title, ylabel=label, xmargin=0.01)
    ax.legend(frameon=False, loc="upper left")
    return ax
