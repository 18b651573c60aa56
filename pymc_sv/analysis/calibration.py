"""Recalibration: take a quantile at the level that recent forecasts show to be the wanted one.

A probability integral transform (PIT) is a forecast's distribution function at the return that
came. If 1% of the recent PITs lie below 0.006, the model's 0.6% quantile is the 1% one.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats
from pymc_sv.options import whole_number

_FEWEST, _TINY = 250, 1e-9


def fewest_pits(recalibrate: Any, level: float) -> int:
    """Check the length of the history; return how much of it there must be."""
    needed = math.ceil(1 / level - _TINY)
    if whole_number("recalibrate", recalibrate) < needed:
        raise ValueError(
            f"recalibrate={recalibrate} is too few forecasts to show the {level:g} quantile. Pass "
            f"at least {needed}; {5 * needed} is better."
        )
    return min(int(recalibrate), max(_FEWEST, needed))


def _steps(pits: Floats) -> tuple[Floats, Floats]:
    """Pair each PIT with the chance of a new one below it: i / (n + 1) for the i-th least."""
    return np.linspace(0, 1, pits.size + 2), np.concatenate([[0], np.sort(pits), [1]])


def model_levels(pits: Floats, levels: Floats) -> Floats:
    """Return the model's levels that these PITs fell below as often as ``levels`` say."""
    return np.interp(levels, *_steps(pits)).clip(_TINY, 1 - _TINY)


def walk_forward(pits: Floats, levels: Floats, recalibrate: int) -> tuple[Floats, Floats]:
    """Return each day's :func:`model_levels` and its recalibrated PIT, from earlier days alone.

    Until there are enough of those, nothing is changed. NaN is a day without a PIT.
    """
    fewest, known = fewest_pits(recalibrate, levels.min()), ~np.isnan(pits)
    found, adjusted, history = np.tile(levels, (pits.size, 1)), pits.copy(), pits[known]
    for day, count in enumerate(np.cumsum(known) - known):
        if count >= fewest:
            recent = history[max(count - recalibrate, 0) : count]
            found[day] = model_levels(recent, levels)
            adjusted[day] = np.interp(pits[day], *_steps(recent)[::-1])
    return found, adjusted
