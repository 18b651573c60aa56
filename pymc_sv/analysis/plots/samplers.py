"""Plots of how samplers perform."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.plots.canvas import ACCENT, MAIN, MUTED, Axes, axes, plain
from pymc_sv.analysis.traces import weighted_trace
from pymc_sv.options import whole_number
from pymc_sv.sampling.mixing import autocovariance
from pymc_sv.sampling.weights import normalised_weights


def plot_autocorrelation(
    traces: Mapping[str, Trace],
    var_name: str = "sigma",
    *,
    max_lag: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Plot a scalar parameter's autocorrelation under several samplers.

    Parameters
    ----------
    traces : dict
        Traces by label, as ``compare_samplers(..., return_traces=True)`` gives them.
    var_name : str, default "sigma"
    max_lag : int, default 100
    ax : matplotlib.axes.Axes, optional
    """
    labelled = traces if type(traces) is dict else {"posterior": traces}
    curves = {}
    for label, trace in labelled.items():
        draws = get_group(weighted_trace(trace), "posterior").get(var_name)
        if draws is None or draws.ndim != 2:
            raise ValueError(f"'{label}' has no scalar '{var_name}'. Name one with var_name=.")
        curves[label] = autocovariance(draws.values)[: whole_number("max_lag", max_lag) + 1]
    ax = axes(ax)
    for label, covariance in curves.items():
        ax.plot(covariance / covariance[0], label=plain(label))
    ax.axhline(0, color=MUTED, lw=0.8)
    ax.set(
        title="Memory of the chains",
        xlabel="lag, in stored draws",
        ylabel=f"autocorrelation of {var_name}",
    )
    ax.legend(frameon=False)
    return ax


def plot_efficiency(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot each sampler's least effective sample size per second, on a log scale.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of :func:`compare_samplers`.
    ax : matplotlib.axes.Axes, optional
    """
    if not isinstance(table, pd.DataFrame) or "ess_per_second" not in table:
        raise ValueError("plot_efficiency takes the table that sv.compare_samplers returns.")
    least = table["ess_per_second"].groupby(level=0).min().sort_values()
    ax = axes(ax)
    bars = ax.barh([plain(label) for label in least.index], least, color=MAIN, log=True)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.bar_label(
        bars, [f"{value:,.0f}" if value >= 10 else f"{value:.2g}" for value in least], padding=3
    )
    ax.set(
        title="Speed of the samplers",
        xlabel="least effective draws per second",
        xlim=(least.min() / 3, least.max() * 3),
    )
    return ax


def plot_log_weights(idata: Trace, *, ax: Axes | None = None) -> Axes:
    """Plot log(M w), which would be zero for an exact mixture (Omori et al., 2007, Figure 7).

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace from ``MixtureFFBS(correction="reweight")``.
    ax : matplotlib.axes.Axes, optional
    """
    weights = normalised_weights(weighted_trace(idata))
    if weights is None:
        raise ValueError(
            "This trace has no log weights. Sample with sv.MixtureFFBS(h, correction='reweight')."
        )
    values, ax = np.log(np.maximum(weights.size * weights.ravel(), 1e-300)), axes(ax)
    _, edges, _ = ax.hist(values, 50, density=True, color=MAIN, alpha=0.7)
    grid = np.linspace(edges[0], edges[-1], 200)
    ax.plot(
        grid,
        stats.norm.pdf(grid, values.mean(), values.std()),
        color=ACCENT,
        label=f"normal, sd {values.std():.2f}",
    )
    ax.set(title="Error of the mixture", xlabel="log weight", ylabel="density")
    ax.legend(frameon=False)
    return ax
