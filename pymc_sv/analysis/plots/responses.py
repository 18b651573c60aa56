"""The plot of a VAR's impulse responses."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_sv.analysis.plots.canvas import MAIN, MUTED, plain
from pymc_sv.options import choice, probability

_MOST_PANELS = 100


def plot_impulse_responses(
    responses: xr.Dataset,
    *,
    series: Any = None,
    shock: Any = None,
    kind: str = "response",
    prob: Any = (0.68, 0.9),
    axes: Any = None,
) -> np.ndarray:
    """Plot the median responses with pointwise bands: a row per series, and a column per shock.

    Parameters
    ----------
    responses : xarray.Dataset
        The result of :func:`impulse_responses`. Draws that are NaN are left out.
    series, shock : label or list of labels, optional
        By default all.
    kind : {"response", "variance_share"}, default "response"
    prob : float or sequence of float, default (0.68, 0.9)
        The probability inside each band.
    axes : array of matplotlib.axes.Axes, optional
        One for each panel.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        By series and shock.
    """
    kind = choice("kind", kind, ("response", "variance_share"))
    if not isinstance(responses, xr.Dataset) or kind not in responses:
        raise ValueError("Pass the result of sv.impulse_responses(idata).")
    probs = sorted(
        (probability("prob", x, 0.9) for x in np.atleast_1d(prob).tolist()), reverse=True
    )
    values = _chosen(_chosen(responses[kind], "series", series), "shock", shock)
    values = values.transpose("series", "shock", "horizon", ...)
    grid, steps = _grid(axes, values.shape[0], values.shape[1]), values["horizon"].values
    for (i, j), ax in np.ndenumerate(grid):
        draws = values.values[i, j].reshape(len(steps), -1)
        for inside in probs:
            low, high = np.nanquantile(draws, [(1 - inside) / 2, (1 + inside) / 2], axis=1)
            label = f"{inside:.0%} interval"
            alpha = 0.65 - inside / 2
            ax.fill_between(steps, low, high, color=MAIN, alpha=alpha, lw=0, label=label)
        ax.plot(steps, np.nanmedian(draws, axis=1), color=MAIN, label="median")
        ax.axhline(0, color=MUTED, lw=0.8)
        ax.locator_params(axis="x", integer=True, nbins=5)
        ax.set_xmargin(0)
    for ax, name in zip(grid[0], values["shock"].values, strict=True):
        ax.set_title(f"Shock to {plain(name)}")
    for ax, name in zip(grid[:, 0], values["series"].values, strict=True):
        ax.set_ylabel(plain(name) if kind == "response" else f"share in {plain(name)}")
    for ax in grid[-1]:
        ax.set_xlabel("periods after the shock")
    grid[0, 0].legend(frameon=False, fontsize="small")
    if axes is None:
        grid[0, 0].figure.suptitle(_heading(responses, kind))
    return grid


def _heading(responses: xr.Dataset, kind: str) -> str:
    text = "Responses to one sd" if kind == "response" else "Shares of the forecast's variance"
    if "time" in responses.coords:
        text += f", at {plain(responses['time'].values).split('T00:00:00')[0]}"
    if "is_stable" in responses and (unstable := int((responses["is_stable"] == 0).sum())):
        text += f"\n{unstable} of {responses['is_stable'].size} draws are unstable"
    return text


def _chosen(values: xr.DataArray, dim: str, labels: Any) -> xr.DataArray:
    values = values if dim in values.dims else values.expand_dims(dim)
    names = list(map(str, values[dim].values))
    wanted = names if labels is None else list(map(str, np.atleast_1d(labels)))
    for name in (x for x in wanted if x not in names):
        raise ValueError(f"There is no {dim} {name!r}. Choose among {names}.")
    return values.isel({dim: [names.index(x) for x in wanted]})


def _grid(axes: Any, rows: int, columns: int) -> np.ndarray:
    if axes is not None:
        if np.size(axes) != rows * columns:
            raise ValueError(f"axes must hold {rows} by {columns} Axes, not {np.size(axes)}.")
        return np.reshape(axes, (rows, columns))
    if rows * columns > _MOST_PANELS:
        raise ValueError(
            f"That would be {rows * columns} panels. Choose some with shock= or series=."
        )
    import matplotlib.pyplot as plt

    size = (max(3.2 * columns, 5), 2.1 * rows + 1)
    grid = plt.subplots(
        rows, columns, sharex=True, sharey="row", squeeze=False, figsize=size, layout="constrained"
    )[1]
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return grid
