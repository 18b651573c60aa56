"""The part of a target that holds the model's other terms in the path."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets import target
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    GRADIENT,
    SCORE,
    TERMS,
    WITH_CURVATURE,
    WITH_GRADIENT,
)

# Curvature only shapes proposals, so a difference of gradients will do. That also
# spares a compilation, and serves densities that have no second derivative in PyTensor.
_DIFFERENCE = 1e-4


class Terms(target.Terms):
    """Compiled terms. Both functions take z and h; the second adds the gradient of the sum."""

    def __init__(
        self, values: Callable[..., Any], with_slope: Callable[..., Any], width: int
    ) -> None:
        self._values, self._with_slope, self._width = values, with_slope, width
        self._times: Integers | None = None

    def load(self, times: Integers, n: int, is_pointwise: bool) -> None:
        """Take a time for each element."""
        self.is_pointwise = is_pointwise
        self._times = None if self._width == 1 and np.array_equal(times, np.arange(n)) else times

    def add_to(self, h: Floats, z: Floats, depth: int, work: Floats) -> float:
        """Add the terms, and their derivatives to the given depth; return their total."""
        if depth < WITH_GRADIENT:
            values = self._values(z, h)
        else:
            values, slope = self._with_slope(z, h)
            work[GRADIENT] += slope
            if depth >= WITH_CURVATURE:
                # Pseudo-observations are of the components' sum, for which the first one stands.
                first, nudged = slice(None, None, self._width), h.copy()
                nudged[first] += _DIFFERENCE
                n, slope = h.size // self._width, slope[first].copy()
                work[SCORE, :n] += slope
                work[CURVATURE, :n] += (slope - self._with_slope(z, nudged)[1][first]) / _DIFFERENCE
        work[TERMS] += values if self._times is None else np.bincount(self._times, values, h.size)
        return float(values.sum())
