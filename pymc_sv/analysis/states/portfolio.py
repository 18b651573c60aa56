"""A portfolio's holdings, and the law of its next return under the factor filter."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammainccinv, ndtr, ndtri

from pymc_sv.kernels.filters.factor import Parameters, Predictions
from pymc_sv.kernels.jit import Floats
from pymc_sv.labels import aligned, is_labelled

# A series with no return in so many rows counts as not listed.
SILENT_ROWS = 5
# The points of the quadrature, and the components of a portfolio's variance that it varies.
_POINTS, _LARGEST = 2039, 12
# Korobov's lattice, by dimension, as places on a grid of probabilities. Its multiplier has the
# least worst-case error under weights that fall with the dimension. The shifts keep any point from
# being extreme in all dimensions at once.
_GRID = (np.arange(_POINTS) + 0.5) / _POINTS
_PLACES = [
    (np.arange(_POINTS) * pow(758, j, _POINTS) + 1260 * j) % _POINTS
    for j in range(1 + 2 * _LARGEST)
]


def holdings(weights: Any, names: list[str]) -> Floats:
    """Return the user's ``weights`` in the order of the series; zero for any that is left out."""
    if weights is None:
        listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        raise ValueError(f"The fit has several series ({listed}). Pass their weights=.")
    if len(set(names)) < len(names) and is_labelled(weights):
        raise ValueError(f"The fit's series {names} share labels. Pass weights= as an array.")
    weights = aligned(weights, {"series": names}, "weights", fill=0.0)
    values = pd.to_numeric(np.ravel(weights), errors="coerce")
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"weights must be a finite number for each of {len(names)} series.")
    return values


def is_listed(returns: Floats) -> np.ndarray:
    """Tell for each row, and the one after the last, which series had a return shortly before."""
    counts = np.cumsum(np.pad(~np.isnan(returns), ((SILENT_ROWS + 1, 0), (0, 0))), axis=0)
    return counts[SILENT_ROWS:] > counts[:-SILENT_ROWS]


def listed_holdings(weights: Floats | None, listed: np.ndarray) -> Floats:
    """Return by row the holdings in the series that are listed; by default equal ones."""
    if weights is None:
        return listed / np.maximum(listed.sum(axis=-1, keepdims=True), 1)
    return listed * weights


@lru_cache(maxsize=1024)
def _mixing_quantiles(tail: float) -> Floats:
    return (0.5 / tail - 1) / gammainccinv(0.5 / tail, _GRID) if tail else np.ones(_POINTS)


class PortfolioLaw(NamedTuple):
    """By row, a return's law as an even mixture of normals with one mean.

    Given every log variance and mixing variable the return is normal. Its largest components'
    are integrated by quasi-Monte Carlo, and the others stand at their expected variance.
    """

    mean: Floats
    variance: Floats
    sds: Floats  # by row and point

    @classmethod
    def of(cls, predictions: Predictions, parameters: Parameters, held: Floats) -> "PortfolioLaw":
        """Return the law of the holdings ``held``, which are by row and series."""
        exposures = np.hstack([held, np.einsum("ti,tia->ta", held, predictions.loadings)])
        parts, normal = exposures**2 * predictions.variances, ndtri(_GRID)

        def lognormal(spread: Floats, dimension: int) -> Floats:
            spread = spread[:, None]
            return np.exp(np.sqrt(spread) * normal[_PLACES[dimension]] - spread / 2)

        rows, order = np.arange(len(parts)), np.argsort(-parts, axis=1)
        total = np.take_along_axis(parts, order[:, _LARGEST:], 1).sum(axis=1, keepdims=True)
        for place, j in enumerate(order[:, :_LARGEST].T):
            mixing = np.array([_mixing_quantiles(x) for x in parameters.tail[j]])
            own = lognormal(predictions.own_spread[rows, j], 2 * place + 2)
            total = total + parts[rows, j, None] * own * mixing[:, _PLACES[2 * place + 1]]
        sds = np.sqrt(total * lognormal(predictions.shared_spread, 0))
        # A row without holdings has no law.
        sds[~parts.any(axis=1)] = np.nan
        return cls(held @ parameters.mean, parts.sum(axis=1), sds)

    def cdf(self, y: Floats) -> Floats:
        """Return each row's distribution function."""
        return ndtr((y - self.mean)[:, None] / self.sds).mean(axis=1)

    def density(self, y: Floats) -> Floats:
        """Return each row's density."""
        z = (y - self.mean)[:, None] / self.sds
        return (np.exp(-0.5 * z**2) / self.sds).mean(axis=1) / np.sqrt(2 * np.pi)

    def quantiles(self, levels: Floats) -> Floats:
        """Return the quantiles at ``levels``, which are by row and level."""
        return np.column_stack([self._quantile(level) for level in levels.T])

    def _quantile(self, level: Floats) -> Floats:
        # The law is symmetric, and convex below its mean, so Newton's steps from there close in
        # on the quantile from one side. That of the least sd is already on that side.
        tail = np.minimum(level, 1 - level)
        y = self.mean + ndtri(tail) * self.sds.min(axis=1)
        for _ in range(100):
            excess = self.cdf(y) - tail
            if not (excess > 1e-8 * tail).any():
                break
            y = y - excess / self.density(y)
        return np.where(level > 0.5, 2 * self.mean - y, y)
