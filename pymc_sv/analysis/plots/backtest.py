"""The plot of a backtest."""

from typing import Any

from pymc_sv.analysis.plots.canvas import ACCENT, MAIN, MUTED, Axes, axes, positions


def plot_backtest(backtest: Any, level: float | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the returns, the value at risk, and the days that exceeded it.

    Parameters
    ----------
    backtest : Backtest
        The result of :func:`backtest`.
    level : float, optional
        One of its levels; by default the smallest.
    ax : matplotlib.axes.Axes, optional
    """
    table, levels = backtest.table, list(backtest.coverage.index)
    if (level := levels[0] if level is None else level) not in levels:
        raise ValueError(f"level must be one of this backtest's {levels}, not {level!r}.")
    ax, y, bound = axes(ax, wide=True), table["y"].to_numpy(), -table[f"var_{level:g}"].to_numpy()
    time, hits, row = positions(ax, table.index), y < bound, backtest.coverage.loc[level]
    ax.plot(time, y, color=MUTED, lw=0.4, label="return")
    ax.plot(time, bound, color=MAIN, lw=0.9, label=f"minus the {100 * level:g}% value at risk")
    ax.scatter(time[hits], y[hits], s=12, color=ACCENT, zorder=3, label="exceedance")
    title = f"{row['exceedances']:.0f} exceedances, {row['expected']:.0f} expected"
    ax.set(title=title, ylabel="return (in its own units)", xmargin=0.01)
    ax.legend(frameon=False, ncols=3, loc="upper left")
    return ax
