"""What the plots share."""

from typing import Any

import numpy as np
import pandas as pd

Axes = Any
MAIN, ACCENT, MUTED = "#1f5fa8", "#d1600a", "#9aa0a6"


def axes(ax: Axes | None, wide: bool = False) -> Axes:
    """Return ``ax``, or a new figure's axes. Matplotlib is slow to import, so that waits."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(10, 4) if wide else (6, 4), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def positions(ax: Axes, index: pd.Index) -> np.ndarray:
    """Return where to draw time labels, and give a date axis short ticks."""
    if isinstance(index, pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return index.to_numpy() if index.dtype.kind in "Mifu" else np.arange(len(index))


def plain(text: Any) -> str:
    """Keep Matplotlib from reading dollar signs in a name as mathematics."""
    return str(text).replace("$", r"\$")
