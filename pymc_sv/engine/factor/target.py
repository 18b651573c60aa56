"""The posterior of a factor model: a panel of m series and r factors, and their loadings."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from pymc_sv.engine.errors import Errors
from pymc_sv.engine.panel.target import Panel
from pymc_sv.engine.univariate.paths import path_density
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets.factors import FactorLaw, Factors, FactorState
from pymc_sv.kernels.targets.function import Function
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, MEAN, PHI, RHO, SIGMA, TAIL

__all__ = ["FactorLaw", "FactorTarget", "given_paths", "variance_floors"]

# The least noise has a hundred-thousandth of its series' size, far below any price's rounding.
_FLOOR = 1e-10


def variance_floors(y: Floats) -> Floats:
    """Return the variances that the ready-made model adds to the columns of ``y``.

    A series that nearly is a factor has a variance that the data hardly bound from below. Its
    weight would then swamp the other series' in rounding, which a chain takes for density.
    """
    return _FLOOR * np.nanmean(np.where(y == 0, np.nan, y) ** 2, axis=0)


def given_paths(h: Floats, log_scales: Any, dynamics: Any) -> tuple[Floats, Floats | None]:
    """Return the series' log variances and mean shocks, given their paths and lambda.

    ``dynamics`` are the drift, phi, sigma and rho of each own; None without leverage.
    """
    log_variance = h if log_scales is None else h + log_scales
    if dynamics is None:
        return log_variance, None
    (drift, phi, sigma, rho), shifts = np.asarray(dynamics)[..., None], np.zeros(h.shape)
    eta = (h[:, 1:] - drift - phi * h[:, :-1]) / sigma
    shifts[:, :-1] = np.exp(log_variance[:, :-1] / 2) * rho * eta
    return log_variance + np.log1p(-(rho**2)) * (np.arange(h.shape[1]) < eta.shape[1]), shifts


class FactorTarget(Factors):
    """The panel, the factors' law, and the loadings' prior.

    Attributes
    ----------
    prior, prior_slope
        Functions of w and of the free loadings.
    positions
        The flat position in the loadings of each free one.
    free, fixed
        Which loadings are free, and the values of the others.
    common
        The target of the paths that add to every log variance, if there are any.
    is_plain
        Whether the shocks are normal and have no leverage. If not, paths move given the factors.
    """

    panel: Panel
    free: np.ndarray
    common: Any = None

    def __init__(
        self,
        function: Function,
        errors: Errors,
        prior: Callable[..., Any],
        prior_slope: Callable[..., Any],
        has_leverage: bool,
    ) -> None:
        self.has_leverage, self.is_plain = has_leverage, not (has_leverage or errors)
        self.panel = Panel(function, errors, is_noisy=self.is_plain)
        self.prior, self.prior_slope = prior, prior_slope

    def load(self, y: Floats, floors: Floats, fixed: Floats, positions: Integers) -> None:
        """Take the returns by series, with NaN in gaps, their floors and the loadings' pattern."""
        (self.series, self.n), self.factors = y.shape, fixed.shape[1]
        self.law, self.fixed, self.positions = (
            FactorLaw.of_rank(y, floors, self.factors),
            fixed,
            positions,
        )
        self.free = np.isin(np.arange(fixed.size), positions).reshape(fixed.shape)
        self.sizes = np.sqrt((self.law.y**2).sum(axis=1) / self.law.observed.sum(axis=1))
        if self.common:
            self._rows = self.law.y.copy()
            self.common.returns.load(np.full(self.n, np.nan))
            self.common.loaded()
        whole = np.concatenate([y, np.ones((self.factors, self.n))])
        self.panel.load(whole, np.zeros(len(whole)))

    def shock_law(self, state: FactorState) -> tuple[Floats, Floats | None]:
        """Return :func:`given_paths` of a state."""
        dynamics = state.thetas[:, [DRIFT, PHI, SIGMA, RHO]].T if self.has_leverage else None
        return given_paths(state.paths, state.scales, dynamics)

    def rebuild(self, state: FactorState) -> Floats:
        """Make the factors' law that of a state; return the log variances that it has."""
        log_variance, shifts = self.shock_law(state)
        if self.common:
            shrinkage = np.exp(-0.5 * self.common.log_variance(state.common.h))
            np.multiply(self._rows, shrinkage, out=self.law.y)
        self.law.rebuild(state.loadings, state.thetas[:, MEAN], log_variance, shifts)
        return log_variance

    def log_likelihood(self, state: FactorState) -> float:
        """Return the density of the returns, with the factors integrated out."""
        law, log_variance = self.law, self.rebuild(state)
        variance = np.exp(log_variance[: self.series]) + law.floors[:, None]
        errors = law.y - state.thetas[: self.series, MEAN, None]
        squares = (law.observed * (errors**2 / variance + np.log(variance))).sum()
        squares += (law.pulls**2 / law.precisions + log_variance[self.series :]).sum()
        if self.common:
            squares += law.observed.sum(axis=0) @ self.common.log_variance(state.common.h)
        return law.decompose() - 0.5 * squares

    def declared_density(self, state: FactorState) -> float:
        """Return the whole log density, up to a constant."""
        theta, total = self.panel.thetas_of(state.z)
        total += theta[:, LOG_PRIOR].sum() + path_density(state.paths, theta)
        if self.common:
            self.common.returns.data[:] = 0.0
            total += self.common.value(state.common.h, state.common.z, state.common.theta)
        if state.scales is not None:
            shape = theta[:, TAIL, None] / 2
            scales = scipy.stats.invgamma.logpdf(np.exp(state.scales), shape, scale=shape - 1)
            total += (scales + state.scales).sum()
        return total + self.log_likelihood(state) + self.log_prior(state.w, state.loadings)

    def log_prior(self, w: Floats, loadings: Floats) -> float:
        """Return the terms that involve the loadings or w, other than the likelihood."""
        return float(self.prior(w, loadings.ravel()[self.positions]))

    def normal_prior(self, w: Floats) -> Floats:
        """Return the precisions and pulls of a normal like the prior, and the free entries.

        It involves no loading, so proposals may use it.
        """
        size = np.repeat(self.sizes, self.factors)[self.positions]
        near, far = (np.array(self.prior_slope(w, share * size)) for share in (0.5, 1.0))
        left = np.array(self.prior_slope(w, -0.5 * size))
        is_two_sided = np.isfinite(left) & (left != 0)
        precision = np.where(is_two_sided, left - near, 2 * (near - far)) / size
        precision = np.maximum(np.nan_to_num(precision), 1e-3 / size**2)
        found = np.zeros((3, self.free.size))
        found[:2, self.positions] = precision, np.nan_to_num(near + 0.5 * size * precision)
        found[2] = self.free.ravel()
        return found.reshape(3, *self.free.shape)
