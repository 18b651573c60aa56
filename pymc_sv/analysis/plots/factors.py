"""Plots of a multivariate fit at one time."""

from typing import Any

import numpy as np

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.covariances import covariances
from pymc_sv.analysis.factors import factor_description
from pymc_sv.analysis.plots.canvas import Axes, axes, plain
from pymc_sv.analysis.traces import exact_trace, observed_returns
from pymc_sv.models.stored import flat_draws

_MOST_LABELS = 40


def plot_loadings(idata: Trace, *, ax: Axes | None = None) -> Axes:
    """Plot the posterior medians of the loadings, each over its series' root mean square.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_factor_model`.
    ax : matplotlib.axes.Axes, optional
    """
    trace = exact_trace(idata)
    names, posterior = factor_description(trace)["series"], get_group(trace, "posterior")
    sizes = np.sqrt(np.nanmean(observed_returns(trace).values ** 2, axis=0))
    values = np.median(flat_draws(posterior, "loadings"), axis=0) / sizes[:, None]
    labels = list(posterior["factor"].values)
    ax = _heat_map(ax, values, names, labels, np.abs(values).max(), "loading / size of the series")
    ax.set(title="Factor loadings", xlabel="factor")
    return ax


def plot_correlation_matrix(idata: Trace, date: Any = "last", *, ax: Axes | None = None) -> Axes:
    """Plot the posterior mean of the correlation matrix at one date.

    Parameters
    ----------
    idata : InferenceData or DataTree
        As in :func:`covariances`.
    date : label, default "last"
    ax : matplotlib.axes.Axes, optional
    """
    found = covariances(idata, dates=date, draws=50)["correlation"]
    if found.sizes["time"] != 1:
        raise ValueError(f"date must name one time, but {date!r} names {found.sizes['time']}.")
    names, when = list(found["series"].values), found.get_index("time").astype(str)[0]
    ax = _heat_map(ax, found.values.mean(axis=(0, 1, 2)), names, names, 1.0, "correlation")
    ax.tick_params("x", rotation=90)
    ax.set(title=f"Correlations at {when}")
    return ax


def _heat_map(
    ax: Axes | None,
    values: np.ndarray,
    rows: list[Any],
    columns: list[Any],
    limit: float,
    unit: str,
) -> Axes:
    ax = axes(ax)
    image = ax.imshow(
        values, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="none"
    )
    for axis, labels in ((ax.yaxis, rows), (ax.xaxis, columns)):
        step = -(-len(labels) // _MOST_LABELS)
        axis.set_ticks(range(0, len(labels), step), [plain(x) for x in labels[::step]], fontsize=7)
    ax.figure.colorbar(image, ax=ax, label=unit)
    return ax
