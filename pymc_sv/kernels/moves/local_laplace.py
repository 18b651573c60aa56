"""A Laplace approximation to each series' local coordinates, given the shared ones.

A series' likelihood is approximated by a quadratic in six *features* of theta, in which it is
nearly Gaussian however the model spells its parameters. The prior is differenced at a reference
point. The result proposes the local coordinates, and carries them along when a shared one moves.
It is linear, but for a stretch of the level, whose spread soars as phi nears 1.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stack, Vector, inner
from pymc_sv.kernels.moves.proposals import level_variance
from pymc_sv.kernels.records import Record, compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, MEAN, PHI, RHO, SIGMA, TAIL
from pymc_sv.kernels.targets.panel import Panel

LEVEL, PERSISTENCE, SPREAD, LEVERAGE, TAIL_WEIGHT, CENTRE, FEATURES = range(7)
_NUDGE, _LEAST_PRECISION = 0.01, 0.05


class Quadratic(Record):
    """Each series' log likelihood as a quadratic in its features.

    Those are the level, atanh phi, log sigma, atanh rho, log tail and mean, in units of a small
    step. A series that does not start from its stationary law has instead its drift at a typical
    h, and phi itself.
    """

    is_stationary: Integers  # (k,)
    typical: Vector  # (k,)
    least_tail: float
    steps: Matrix  # (k, FEATURES), as are the next two
    point: Matrix
    slope: Matrix
    precision: Stack  # (k, FEATURES, FEATURES)

    @compiled
    def fill_features(self, thetas: Matrix, out: Matrix) -> None:
        """Write each series' features."""
        for i in range(len(thetas)):
            theta, own, drift, phi = thetas[i], out[i], thetas[i, DRIFT], thetas[i, PHI]
            own[LEVEL], own[PERSISTENCE] = drift + (phi - 1) * self.typical[i], phi
            if self.is_stationary[i]:
                own[LEVEL], own[PERSISTENCE] = drift / (1 - phi), math.atanh(phi)
            own[SPREAD], own[LEVERAGE] = math.log(theta[SIGMA]), math.atanh(theta[RHO])
            own[TAIL_WEIGHT], own[CENTRE] = math.log(theta[TAIL] - self.least_tail), theta[MEAN]
            for f in range(FEATURES):
                own[f] /= self.steps[i, f]


@inner
def _fit_series(fit: Any, i: int) -> bool:
    """Fill a series' precision and gradient, and factor the first; tell whether that is sound."""
    quadratic, size, features, priors = fit.quadratic, fit.step.size, fit.features, fit.priors
    jacobian, lower, gradient, precision = (
        fit.jacobian,
        fit.lower[i],
        fit.step,
        quadratic.precision[i],
    )
    for a in range(size):
        up, down = 1 + a, 1 + size + a
        for f in range(FEATURES):
            jacobian[a, f] = (features[up, i, f] - features[down, i, f]) / (2 * _NUDGE)
        bend = (2 * priors[0, i] - priors[up, i] - priors[down, i]) / _NUDGE**2
        fit.bends[a] = (0.0 if bend < 0.0 else bend) + _LEAST_PRECISION
        gradient[a], lower[a] = (priors[up, i] - priors[down, i]) / (2 * _NUDGE), 0.0
        for f in range(FEATURES):
            weighted = 0.0
            for g in range(FEATURES):
                weighted += jacobian[a, g] * precision[g, f]
            gap = features[0, i, f] - quadratic.point[i, f]
            gradient[a] += jacobian[a, f] * quadratic.slope[i, f] - weighted * gap
            for b in range(a + 1):
                lower[a, b] += weighted * jacobian[b, f]
        lower[a, a] = fit.diagonal[a] = (lower[a, a] + fit.bends[a]) * (1 + 1e-9)
        for b in range(a + 1):
            for c in range(b):
                lower[a, b] -= lower[a, c] * lower[b, c]
            lower[a, b] = math.sqrt(lower[a, b]) if a == b else lower[a, b] / lower[b, b]
        for c in range(a):
            gradient[a] -= lower[a, c] * gradient[c]
        gradient[a] /= lower[a, a]
        if not math.isfinite(gradient[a] + lower[a, a]):
            return False
    return True


@inner
def solve_transposed(lower: Floats, x: Floats) -> None:
    """Multiply by the inverse of a lower triangle's transpose, in place."""
    for a in range(x.size - 1, -1, -1):
        for b in range(a + 1, x.size):
            x[a] -= lower[b, a] * x[b]
        x[a] /= lower[a, a]


@inner
def _find_level(fit: Any, i: int) -> None:
    """Describe the funnel, if just one coordinate moves the level and neither phi nor sigma."""
    jacobian, steps, slopes, level, count = (
        fit.jacobian,
        fit.quadratic.steps[i],
        fit.slopes[i],
        -1,
        0,
    )
    for a in range(len(jacobian)):
        others = max(abs(jacobian[a, PERSISTENCE]), abs(jacobian[a, SPREAD]))
        if abs(jacobian[a, LEVEL]) > 1e-6 >= others:
            level, count = a, count + 1
    fit.levels[i] = level if count == 1 and fit.quadratic.is_stationary[i] else -1
    for row in range(2):
        f = PERSISTENCE + row
        slopes[row, -1] = fit.features[0, i, f] * steps[f]
        for a in range(len(jacobian)):
            slopes[row, a] = jacobian[a, f] * steps[f] * (a != level)
            slopes[row, -1] += slopes[row, a] * fit.step[a]
    fit.gains[i] = (jacobian[level, LEVEL] * steps[LEVEL]) ** 2 / fit.diagonal[level]
    fit.prior_shares[i] = fit.bends[level] / fit.diagonal[level]


@inner
def _log_jacobian(fit: Any, i: int, x: Floats, power: float) -> float:
    """Multiply the level's deviation by a power of its stretch, which does not involve it."""
    total, slopes = 0.0, fit.slopes[i]
    atanh_phi, log_sigma = slopes[0, -1], slopes[1, -1]
    for a in range(x.size):
        total -= math.log(fit.lower[i, a, a])
        atanh_phi, log_sigma = atanh_phi + slopes[0, a] * x[a], log_sigma + slopes[1, a] * x[a]
    if fit.levels[i] < 0:
        return total
    variance = 2 / fit.n + level_variance(atanh_phi, log_sigma, fit.n)
    log_stretch = -0.5 * math.log(fit.gains[i] / variance + fit.prior_shares[i])
    if not math.isfinite(log_stretch):
        return total
    x[fit.levels[i]] *= math.exp(power * log_stretch)
    return total + log_stretch


class LocalLaplace(Record):
    """The map between each series' standard coordinates v and its s local ones."""

    quadratic: Quadratic
    reference: Matrix  # (k, s): where the prior is differenced
    n: int
    is_fitted: bool  # set it to false after changing those
    version: int  # of the panel, at the last fit
    z: Vector  # has the shared coordinates of the last fit
    centres: Matrix  # (k, s)
    lower: Stack  # (k, s, s): the Cholesky factors of the precisions
    levels: Integers  # (k,): the coordinate that is stretched, or -1
    slopes: Stack  # (k, 2, s + 1): atanh phi and log sigma in the deviations, intercept last
    gains: Vector  # (k,): the level's squared slope, over its precision
    prior_shares: Vector  # (k,): of that precision
    # The workspace.
    thetas: Matrix
    features: Stack  # (2 s + 1, k, FEATURES): at the reference, and nudged up and down
    priors: Matrix  # (2 s + 1, k)
    jacobian: Matrix  # (s, FEATURES)
    step: Vector  # (s,), as are the rest
    bends: Vector
    diagonal: Vector

    def __init__(self, panel: Panel, quadratic: Quadratic, z: Floats, thetas: Floats) -> None:
        (k, s), self.quadratic, self.n = panel.local.shape, quadratic, panel.data.shape[2]
        self.z, self.reference, self.thetas = z.copy(), z[panel.local], thetas.copy()
        self.centres, self.lower, self.slopes = (
            np.zeros((k, s)),
            np.zeros((k, s, s)),
            np.zeros((k, 2, s + 1)),
        )
        self.levels, (self.gains, self.prior_shares) = np.zeros(k, np.int64), np.zeros((2, k))
        self.features, self.priors = np.zeros((2 * s + 1, k, FEATURES)), np.zeros((2 * s + 1, k))
        self.jacobian, (self.step, self.bends, self.diagonal) = (
            np.zeros((s, FEATURES)),
            np.zeros((3, s)),
        )

    @compiled
    def fit(self, panel: Panel, z: Vector) -> None:
        """Make the map that of the shared coordinates of z, unless it is so."""
        (count, size), is_same = panel.local.shape, self.is_fitted and self.version == panel.version
        for position in panel.shared:
            is_same = is_same and self.z[position] == z[position]
        if is_same or not size:
            return
        self.is_fitted, self.version = False, panel.version
        copy_into(self.z, z)
        for m in range(2 * size + 1):
            for i in range(count):
                for a in range(size):
                    side = int(m == 1 + a) - int(m == 1 + size + a)
                    self.z[panel.local[i, a]] = self.reference[i, a] + _NUDGE * side
            panel.fill_thetas(self.z, self.thetas)
            self.quadratic.fill_features(self.thetas, self.features[m])
            for i in range(count):
                self.priors[m, i] = self.thetas[i, LOG_PRIOR]
        for i in range(count):
            if not _fit_series(self, i):
                for a in range(size):
                    self.step[a], self.jacobian[a], self.lower[i, a] = 0.0, 0.0, 0.0
                    self.lower[i, a, a] = 1.0
            solve_transposed(self.lower[i], self.step)
            for a in range(size):
                self.centres[i, a] = self.reference[i, a] + self.step[a]
            _find_level(self, i)
        self.is_fitted = True

    @compiled
    def colour(self, i: int, x: Vector) -> float:
        """Turn a series' v into its local coordinates, in place; return the log Jacobian."""
        solve_transposed(self.lower[i], x)
        log_jacobian = _log_jacobian(self, i, x, 1.0)
        for a in range(x.size):
            x[a] += self.centres[i, a]
        return log_jacobian

    @compiled
    def whiten(self, i: int, x: Vector) -> float:
        """Invert :meth:`colour`, and return the same log Jacobian."""
        for a in range(x.size):
            x[a] -= self.centres[i, a]
        log_jacobian = _log_jacobian(self, i, x, -1.0)
        for a in range(x.size):
            x[a] *= self.lower[i, a, a]
            for b in range(a + 1, x.size):
                x[a] += self.lower[i, b, a] * x[b]
        return log_jacobian

    @compiled
    def convert(self, panel: Panel, z: Vector, v: Matrix, whitens: bool) -> float:
        """Write the v of z, or else the local coordinates of v to z; return the log Jacobian."""
        self.fit(panel, z)
        total, x = 0.0, self.step
        for i in range(len(v) if x.size else 0):
            for a in range(x.size):
                x[a] = z[panel.local[i, a]] if whitens else v[i, a]
            total += self.whiten(i, x) if whitens else self.colour(i, x)
            for a in range(x.size):
                if whitens:
                    v[i, a] = x[a]
                else:
                    z[panel.local[i, a]] = x[a]
        return total
