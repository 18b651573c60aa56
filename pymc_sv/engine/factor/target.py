"""The posterior of a factor model: a panel of m series and r factors, and their loadings.

Given the other series, series i is N(mean + L[i] M[t], s[t] + exp h[i, t]), where M and s come
from the factors' law without it. That is a lane with added noise. So is a factor, whose noise
is the variance of what the series say of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from pymc_sv.engine.panel.target import Panel
from pymc_sv.engine.paths import path_density
from pymc_sv.engine.target import State
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.lane_laws import MEAN
from pymc_sv.kernels.targets import factors
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, PHI, RHO, SIGMA, TAIL

# The least noise has a hundred-thousandth of its series' size, far below any price's rounding.
_FLOOR = 1e-10


@dataclass
class FactorState(State):
    """The panel's state, the loadings, and the coordinates ``w`` behind their prior."""

    loadings: Floats = field(default_factory=lambda: np.empty((0, 0)))
    w: Floats = field(default_factory=lambda: np.empty(0))


def variance_floors(y: Floats) -> Floats:
    """Return the variances that the ready-made model adds to the columns of ``y``.

    A series that nearly is a factor has a variance that the data hardly bound from below. Its
    weight would then swamp the other series' in rounding, which a chain takes for density.
    """
    return _FLOOR * np.nanmean(np.where(y == 0, np.nan, y) ** 2, axis=0)


class FactorLaw:
    """The factors' law at every time; see :mod:`pymc_sv.kernels.targets.factors`."""

    def __init__(self, y: Floats, floors: Floats, count: int) -> None:
        self.floors = floors
        self.observed, self.y = (~np.isnan(y)).astype(float), np.nan_to_num(y)
        n, self.returns = y.shape[1], self.y
        self.information, self.root = np.zeros((2, count, count, n))
        self.linear, self.precisions, self.pulls, self.centre = np.zeros((4, count, n))
        self.rank = (0,) * count
        self.views = np.zeros((2, factors.VIEW_ROWS, n))

    def rebuild(self, loadings: Floats, means: Floats, h: Floats, shifts: Any = None) -> None:
        """Put in every series. The factors are the last rows of ``h``, and of any mean shocks."""
        self.information[:], self.linear[:] = 0.0, 0.0
        np.exp(-h[len(loadings) :], out=self.precisions)
        if shifts is not None:
            self.y = self.returns - shifts[: len(loadings)]
            self.pulls = self.precisions * shifts[len(loadings) :]
        for i, row in enumerate(loadings):
            self.add(i, row, means[i], h[i], 1.0)

    def series(self, i: int, mean: float, h: Floats) -> factors.Series:
        """Return a series as the kernels take it."""
        return self.y[i], self.observed[i], mean, h, self.floors[i]

    def add(self, i: int, row: Floats, mean: float, h: Floats, sign: float) -> None:
        """Put a series in, or take it out."""
        series = self.series(i, mean, h)
        factors.add_series(self.rank, self.information, self.linear, row, series, sign)

    def decompose(self) -> float:
        """Bring the root and the centre up to date; return the factors' share of the likelihood."""
        given = self.information, self.linear, self.precisions, self.pulls
        return factors.decompose(self.rank, *given, self.root, self.centre)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw the factors."""
        self.decompose()
        factors.solve_backward(
            self.rank, self.root, noise := rng.standard_normal(self.centre.shape)
        )
        return self.centre + noise


def given_paths(h: Floats, log_scales: Any, dynamics: Any) -> tuple[Floats, Floats | None]:
    """Return the lanes' log variances and mean shocks, given their paths and lambda.

    ``dynamics`` are the drift, phi, sigma and rho of each lane; None without leverage.
    """
    log_variance = h if log_scales is None else h + log_scales
    if dynamics is None:
        return log_variance, None
    (drift, phi, sigma, rho), shifts = np.asarray(dynamics)[..., None], np.zeros(h.shape)
    eta = (h[:, 1:] - drift - phi * h[:, :-1]) / sigma
    shifts[:, :-1] = np.exp(log_variance[:, :-1] / 2) * rho * eta
    return log_variance + np.log1p(-(rho**2)) * (np.arange(h.shape[1]) < eta.shape[1]), shifts


class FactorTarget:
    """The lanes, the factors' law, and the loadings' prior.

    Attributes
    ----------
    prior, prior_slope
        Functions of w and of the free loadings.
    places
        The flat position in the loadings of each free one.
    free, fixed
        Which loadings are free, and the values of the others.
    is_plain
        Whether the shocks are normal and have no leverage. If not, paths move given the factors.
    """

    def __init__(
        self,
        panel: Panel,
        prior: Callable[..., Any],
        prior_slope: Callable[..., Any],
        has_leverage: bool,
    ) -> None:
        self.has_leverage, self.is_plain = has_leverage, not (has_leverage or panel.errors)
        self.panel, self.prior, self.prior_slope = panel, prior, prior_slope

    def load(self, y: Floats, floors: Floats, fixed: Floats, places: Integers) -> None:
        """Take the returns by series, with NaN in gaps, their floors and the loadings' pattern."""
        (self.series, self.n), self.factors = y.shape, fixed.shape[1]
        self.law, self.fixed, self.places = FactorLaw(y, floors, self.factors), fixed, places
        self.free = np.isin(np.arange(fixed.size), places).reshape(fixed.shape)
        self.sizes = np.sqrt((self.law.y**2).sum(axis=1) / self.law.observed.sum(axis=1))
        lanes = np.concatenate([y, np.ones((self.factors, self.n))])
        self.panel.load(lanes, np.zeros(len(lanes)))
        self.panel.noise = np.zeros(lanes.shape) if self.is_plain else None

    def shock_law(self, state: FactorState) -> tuple[Floats, Floats | None]:
        """Return :func:`given_paths` of a state."""
        dynamics = state.theta[:, [DRIFT, PHI, SIGMA, RHO]].T if self.has_leverage else None
        return given_paths(state.h, state.log_scales, dynamics)

    def rebuild(self, state: FactorState) -> Floats:
        """Make the factors' law that of a state; return the log variances that it has."""
        log_variance, shifts = self.shock_law(state)
        self.law.rebuild(state.loadings, state.theta[:, MEAN], log_variance, shifts)
        return log_variance

    def declared_density(self, state: FactorState) -> float:
        """Return the whole log density, up to a constant."""
        law, (theta, total) = self.law, self.panel.parameters(state.z)
        log_variance = self.rebuild(state)
        variance = np.exp(log_variance[: self.series]) + law.floors[:, None]
        errors = law.y - theta[: self.series, MEAN, None]
        squares = (law.observed * (errors**2 / variance + np.log(variance))).sum()
        squares += (law.pulls**2 / law.precisions + log_variance[self.series :]).sum()
        total += theta[:, LOG_PRIOR].sum() + path_density(state.h, theta)
        if state.log_scales is not None:
            shape = theta[:, TAIL, None] / 2
            scales = stats.invgamma.logpdf(np.exp(state.log_scales), shape, scale=shape - 1)
            total += (scales + state.log_scales).sum()
        return total + law.decompose() - 0.5 * squares + self.log_prior(state.w, state.loadings)

    def log_prior(self, w: Floats, loadings: Floats) -> float:
        """Return the terms that involve the loadings or w, other than the likelihood."""
        return float(self.prior(w, loadings.ravel()[self.places]))

    def normal_prior(self, w: Floats) -> Floats:
        """Return by series the precision and pull of a normal like the prior, and the free entries.

        It involves no loading, so proposals may use it.
        """
        size = np.repeat(self.sizes, self.factors)[self.places]
        near, far = (np.array(self.prior_slope(w, share * size)) for share in (0.5, 1.0))
        left = np.array(self.prior_slope(w, -0.5 * size))
        is_two_sided = np.isfinite(left) & (left != 0)
        precision = np.where(is_two_sided, left - near, 2 * (near - far)) / size
        precision = np.maximum(np.nan_to_num(precision), 1e-3 / size**2)
        found = np.zeros((3, self.free.size))
        found[:2, self.places] = precision, np.nan_to_num(near + 0.5 * size * precision)
        found[2] = self.free.ravel()
        return np.ascontiguousarray(found.reshape(3, *self.free.shape).transpose(1, 0, 2))
