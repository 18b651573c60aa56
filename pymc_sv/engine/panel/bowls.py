"""A quadratic picture of each lane's likelihood, and the frame of local coordinates it gives.

The likelihood is pictured in six *features* of theta, in which it is nearly Gaussian however
the model spells its parameters. Joined to the prior, for given shared coordinates, it gives a
Laplace approximation to each lane's local ones. That approximation proposes them, and carries
them along when a shared coordinate moves. It shapes moves, and decides nothing.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from pymc_sv.engine.panel.target import Panel
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.lane_laws import MEAN, RETURN
from pymc_sv.kernels.targets.layout import (
    DRIFT,
    LOG_PRIOR,
    OBSERVED,
    PHI,
    RHO,
    SIGMA,
    START_MEAN,
    START_SD,
    TAIL,
)

_LEVEL, _PERSISTENCE, _SPREAD, _LEVERAGE, _TAIL, _MEAN = range(6)
_NUDGE, _LEAST_PRECISION = 0.01, 0.05


class Features:
    """The level, atanh phi, log sigma, atanh rho, log tail and mean, in units of a small step.

    A lane that does not start from its stationary law has instead its drift at a typical h,
    and phi itself.
    """

    def __init__(self, panel: Panel, theta: Floats, typical: Floats) -> None:
        phi, self._typical = theta[:, PHI], typical
        self.stationary = np.isclose(theta[:, START_SD] * np.sqrt(1 - phi**2), theta[:, SIGMA])
        self._floor = 2.0 if panel.errors.name in ("STUDENT", "LATENT_STUDENT") else 0.0
        self._floor = self._floor if panel.errors else -1.0
        observed = panel.data[:, OBSERVED].sum(axis=1)
        size = np.sqrt((panel.data[:, RETURN] ** 2).sum(axis=1) / np.maximum(observed, 1))
        self.steps = np.full((panel.count, 6), 0.1)
        self.steps[~self.stationary, :_SPREAD] = 0.003
        self.steps[:, _MEAN] = np.where(size > 0, 0.02 * size, 1.0)

    def __call__(self, theta: Floats) -> Floats:
        """Return the features of theta, which may have leading axes."""
        drift, phi, found = theta[..., DRIFT], theta[..., PHI], np.empty((*theta.shape[:-1], 6))
        found[..., _LEVEL] = np.where(
            self.stationary, drift / (1 - phi), drift + (phi - 1) * self._typical
        )
        found[..., _PERSISTENCE] = np.where(self.stationary, np.arctanh(phi), phi)
        found[..., _SPREAD] = np.log(theta[..., SIGMA])
        found[..., _LEVERAGE] = np.arctanh(theta[..., RHO])
        found[..., _TAIL] = np.log(theta[..., TAIL] - self._floor)
        found[..., _MEAN] = theta[..., MEAN]
        return found / self.steps

    def shifted(self, theta: Floats, change: Floats) -> Floats:
        """Return theta with other features."""
        level, persistence, spread, leverage, tail, mean = ((self(theta) + change) * self.steps).T
        new, stationary = theta.copy(), self.stationary
        phi = new[:, PHI] = np.where(stationary, np.tanh(persistence), persistence)
        new[:, DRIFT] = np.where(stationary, level * (1 - phi), level - (phi - 1) * self._typical)
        new[:, SIGMA], new[:, RHO] = np.exp(spread), np.tanh(leverage)
        new[:, TAIL], new[:, MEAN] = self._floor + np.exp(tail), mean
        new[stationary, START_MEAN] += (change * self.steps)[stationary, _LEVEL]
        new[stationary, START_SD] = (new[:, SIGMA] / np.sqrt(1 - phi**2))[stationary]
        return new


class Bowls:
    """Running averages of the likelihood's slope and curvature, and of where they were taken."""

    def __init__(self, panel: Panel, features: Features, z: Floats) -> None:
        self.features, self.reference = features, z[panel.local]
        self.point, self.slope = np.zeros((2, panel.count, 6))
        self._bend, self.precision = np.zeros((2, panel.count, 6, 6))
        nudged = panel.parameters(z + 1e-3 * np.cos(np.arange(z.size)))[0]
        moved = features(nudged) != features(panel.parameters(z)[0])
        self._active = np.flatnonzero(moved.any(axis=0))
        self.is_level, before = np.zeros(z.size, bool), features(panel.parameters(z)[0])
        for positions in [*panel.shared[:, None], *panel.local.T]:
            nudged = panel.parameters(z + 1e-3 * np.isin(np.arange(z.size), positions))[0]
            moved = np.abs(features(nudged) - before) > 1e-9
            alone = moved[:, _LEVEL] & (moved.sum(axis=1) == 1)
            self.is_level[positions] = alone if positions.size == alone.size else alone.any()

    def learn(
        self, likelihood: Callable[[Floats], Floats], theta: Floats, centre: Floats, weight: float
    ) -> None:
        """Blend in differences of the lanes' likelihoods, whose values at theta are ``centre``."""
        units, slope, bend = np.eye(6), np.zeros(self.slope.shape), np.zeros(self._bend.shape)
        up = {}
        for i in self._active:
            up[i], down = (likelihood(self.features.shifted(theta, x * units[i])) for x in (1, -1))
            slope[:, i], bend[:, i, i] = (up[i] - down) / 2, 2 * centre - up[i] - down
        for i, j in combinations(self._active, 2):
            both = likelihood(self.features.shifted(theta, units[i] + units[j]))
            bend[:, i, j] = bend[:, j, i] = up[i] + up[j] - both - centre
        sound = np.isfinite(bend).all(axis=(1, 2))
        for old, new in (
            (self.point, self.features(theta)),
            (self.slope, slope),
            (self._bend, bend),
        ):
            old[sound] += weight * (new - old)[sound]
        values, vectors = np.linalg.eigh(self._bend)
        self.precision = (vectors * np.abs(values)[:, None]) @ vectors.transpose(0, 2, 1)

    def log_likelihood(self, theta: Floats) -> float:
        """Return the picture's total."""
        gap = self.features(theta) - self.point
        return float(np.sum(gap * (self.slope - 0.5 * (self.precision @ gap[..., None])[..., 0])))


class LocalFrame:
    """A map from standard coordinates v to the local ones, given the shared ones of ``z``.

    It is linear, but for a stretch of the level, whose spread soars as phi nears 1.
    """

    def __init__(self, panel: Panel, bowls: Bowls, z: Floats) -> None:
        reference, size = bowls.reference, panel.local.shape[1]
        nudges = _NUDGE * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        thetas = np.array([panel.at(z, reference + nudge) for nudge in nudges])
        features, priors = bowls.features(thetas), thetas[..., LOG_PRIOR]
        up, down = slice(1, size + 1), slice(size + 1, None)
        jacobian = (features[up] - features[down]).transpose(1, 0, 2) / (2 * _NUDGE)
        bend = np.maximum((2 * priors[0] - priors[up] - priors[down]).T / _NUDGE**2, 0)
        pull = bowls.slope[..., None] - bowls.precision @ (features[0] - bowls.point)[..., None]
        gradient = jacobian @ pull + (priors[up] - priors[down]).T[..., None] / (2 * _NUDGE)
        precision = jacobian @ bowls.precision @ jacobian.transpose(0, 2, 1)
        precision += (bend + _LEAST_PRECISION)[..., None] * np.eye(size)
        faulty = ~np.isfinite(precision.sum(axis=(1, 2)) + gradient.sum(axis=(1, 2)))
        precision[faulty], gradient[faulty], jacobian[faulty] = np.eye(size), 0.0, 0.0
        precision *= 1 + 1e-9 * np.eye(size)
        self._lower = np.linalg.cholesky(precision)
        self.root = np.linalg.inv(self._lower)
        step = (self.root.transpose(0, 2, 1) @ self.root @ gradient).transpose(0, 2, 1)
        self.centre = reference + step[:, 0]
        self._log_root = np.log(np.diagonal(self.root, 0, 1, 2)).sum(axis=1)
        steps, moves = bowls.features.steps, np.abs(jacobian) > 1e-6
        alone = moves[..., _LEVEL] & ~moves[..., _PERSISTENCE] & ~moves[..., _SPREAD]
        alone &= (bowls.features.stationary & (alone.sum(axis=1) == 1))[:, None]
        self._is_level, dynamics = alone[:, None], slice(_PERSISTENCE, _SPREAD + 1)
        self._slopes = (jacobian * steps[:, None])[..., dynamics] * ~alone[..., None]
        self._dynamics = (features[0] * steps)[:, None, dynamics] + step @ self._slopes
        gain = (jacobian[..., _LEVEL] * alone).sum(axis=1) * steps[:, _LEVEL]
        self._prior = ((bend + _LEAST_PRECISION) * alone).sum(axis=1)[:, None]
        self._gain, self._n = gain[:, None] ** 2, panel.n
        self._precision = (np.diagonal(precision, 0, 1, 2) * alone).sum(axis=1)[:, None]

    def _stretch(self, x: Floats) -> Floats:
        """Return the level's stretch, which does not involve the level's own deviation."""
        dynamics = self._dynamics + x @ self._slopes
        gap = 2 / (1 + np.exp(2 * dynamics[..., 0]))
        variance = 2 / self._n + np.exp(2 * dynamics[..., 1]) / (gap * ((self._n - 2) * gap + 2))
        stretch = np.sqrt(self._precision / (self._gain / variance + self._prior))
        return np.where(np.isfinite(stretch), stretch, 1.0)

    def colour(self, v: Floats) -> tuple[Floats, Floats]:
        """Map (lane, draw, coordinate) to local coordinates; also return the log Jacobians."""
        x = v @ self.root
        stretch = self._stretch(x)
        x = np.where(self._is_level, x * stretch[..., None], x)
        return self.centre[:, None] + x, self._log_root[:, None] + np.log(stretch)

    def whiten(self, local: Floats) -> tuple[Floats, Floats]:
        """Invert :meth:`colour`, and return the same log Jacobians."""
        x = local - self.centre[:, None]
        stretch = self._stretch(x)
        x = np.where(self._is_level, x / stretch[..., None], x)
        return x @ self._lower, self._log_root[:, None] + np.log(stretch)
