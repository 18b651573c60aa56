"""Checks of a model against the data and its priors."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.filtering import Filtered, filter_volatility
from pymc_sv.analysis.models import PRIORS, model_of
from pymc_sv.analysis.plots.canvas import ACCENT, MAIN, MUTED, Axes, axes
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.models.stored import flat_draws
from pymc_sv.options import choice, whole_number
from pymc_sv.sampling.mixing import autocovariance


def _pit(data: Any, model: pm.Model | None) -> np.ndarray:
    """Return the PIT values of a filter, a backtest, or the filter of a fit."""
    table = (
        data.table
        if isinstance(data, Filtered) or hasattr(data, "coverage")
        else filter_volatility(data, model=model).table
    )
    return table["pit"].dropna().to_numpy()


def plot_pit(
    data: Any, *, bins: int = 20, model: pm.Model | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a histogram of the one-step-ahead PIT values, which is flat if the model is right.

    Parameters
    ----------
    data : trace, or the result of :func:`filter_volatility` or :func:`backtest`
    bins : int, default 20
    model : pm.Model, optional
        Needed only if a trace is not from a ready-made model.
    ax : matplotlib.axes.Axes, optional
    """
    pit, bins = _pit(data, model), whole_number("bins", bins, 2)
    ax = axes(ax)
    ax.hist(
        pit, np.linspace(0, 1, bins + 1), density=True, color=MAIN, alpha=0.7, edgecolor="white"
    )
    low, high = np.array(stats.binom.interval(0.95, pit.size, 1 / bins)) * bins / pit.size
    ax.axhspan(low, high, color=ACCENT, alpha=0.2, lw=0, label="95% range if uniform")
    ax.set(
        title="Calibration of one-step forecasts",
        xlabel="probability integral transform",
        ylabel="density",
        xlim=(0, 1),
        ylim=(0, 1.2 * ax.get_ylim()[1]),
    )
    ax.legend(frameon=False)
    return ax


def plot_residuals(
    data: Any, *, kind: str = "qq", model: pm.Model | None = None, ax: Axes | None = None
) -> Axes:
    """Check that the normal scores of the PIT values are independent standard normals.

    Parameters
    ----------
    data : trace, or the result of :func:`filter_volatility` or :func:`backtest`
    kind : {"qq", "autocorrelation"}, default "qq"
        Their quantiles against the normal's, or the autocorrelation of them and of their squares.
    model : pm.Model, optional
        Needed only if a trace is not from a ready-made model.
    ax : matplotlib.axes.Axes, optional
    """
    kind = choice("kind", kind, ("qq", "autocorrelation"))
    scores, ax = stats.norm.ppf(np.clip(_pit(data, model), 1e-16, 1 - 1e-16)), axes(ax)
    if kind == "qq":
        expected = stats.norm.ppf((np.arange(scores.size) + 0.5) / scores.size)
        ax.axline((0, 0), slope=1, color=MUTED, lw=1)
        ax.plot(expected, np.sort(scores), ".", color=MAIN, ms=3)
        ax.set(
            title="Residuals against the normal",
            xlabel="normal quantile",
            ylabel="residual quantile",
        )
        return ax
    lags = np.arange(1, min(30, scores.size - 1) + 1)
    for values, label, colour, offset in (
        (scores, "residuals", MUTED, -0.2),
        (scores**2, "their squares", MAIN, 0.2),
    ):
        covariance = autocovariance(values[None])
        ax.bar(lags + offset, covariance[lags] / covariance[0], 0.4, color=colour, label=label)
    limit = 1.96 / np.sqrt(scores.size)
    ax.axhspan(-limit, limit, color=ACCENT, alpha=0.15, lw=0, label="95% range if independent")
    ax.set(
        title="Dependence left in the residuals",
        xlabel="lag, in periods",
        ylabel="autocorrelation",
        ylim=1.5 * np.array(ax.get_ylim()),
    )
    ax.legend(frameon=False, ncols=3, loc="upper center", fontsize="small")
    return ax


def plot_prior_posterior(
    idata: Trace, var_name: str, *, model: pm.Model | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a scalar parameter's posterior over its prior.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_name : str
    model : pm.Model, optional
        Needed only if the trace is not from a ready-made model.
    ax : matplotlib.axes.Axes, optional
    """
    trace = exact_trace(idata)
    draws = flat_draws(get_group(trace, "posterior"), var_name).squeeze()
    if draws.ndim != 1:
        raise ValueError(f"'{var_name}' is not a scalar. Name one such as 'phi'.")
    prior = pm.draw(model_of(trace, model, PRIORS)[1][var_name], 50_000, random_seed=0).ravel()
    low, high = np.quantile(draws, [0.001, 0.999])
    edges = np.linspace(
        max(2 * low - high, min(prior.min(), low)), min(2 * high - low, max(prior.max(), high)), 25
    )
    ax = axes(ax)
    ax.stairs(
        np.histogram(prior, edges)[0] / (prior.size * np.diff(edges)),
        edges,
        baseline=None,
        color=ACCENT,
        lw=2,
        label="prior",
        zorder=3,
    )
    ax.hist(draws, 40, range=(low, high), density=True, color=MAIN, alpha=0.7, label="posterior")
    ax.set(title=f"Prior and posterior of {var_name}", xlabel=var_name, ylabel="density")
    ax.legend(frameon=False)
    return ax
