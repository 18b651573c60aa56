"""Learn the quadratic approximation to each series' likelihood. It shapes moves, and no more."""

from itertools import combinations

import numpy as np

from pymc_sv.engine.panel.target import Panel
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves import local_laplace
from pymc_sv.kernels.moves.local_laplace import CENTRE, FEATURES, LEVEL, SPREAD
from pymc_sv.kernels.moves.series import PanelWhitening
from pymc_sv.kernels.targets.layout import (
    DRIFT,
    MEAN,
    OBSERVED,
    PHI,
    RETURN,
    RHO,
    SIGMA,
    START_MEAN,
    START_SD,
    TAIL,
)


class Quadratic(local_laplace.Quadratic):
    """Running averages of the likelihoods' slopes and curvatures, and of where they were taken.

    Attributes
    ----------
    is_level : ndarray
        Which positions in z move the level alone.
    """

    def __init__(self, panel: Panel, z: Floats, typical: Floats) -> None:
        thetas, self.typical = panel.thetas_of(z)[0], typical
        stationary = np.isclose(
            thetas[:, START_SD] * np.sqrt(1 - thetas[:, PHI] ** 2), thetas[:, SIGMA]
        )
        self.is_stationary = stationary.astype(np.int64)
        has_unit_variance = panel.errors.name in ("STUDENT", "LATENT_STUDENT")
        self.least_tail = 2.0 if has_unit_variance else 0.0 if panel.errors else -1.0
        observed = panel.data[:, OBSERVED].sum(axis=1)
        size = np.sqrt((panel.data[:, RETURN] ** 2).sum(axis=1) / np.maximum(observed, 1))
        self.steps = np.full((panel.count, FEATURES), 0.1)
        self.steps[~stationary, :SPREAD] = 0.003
        self.steps[:, CENTRE] = np.where(size > 0, 0.02 * size, 1.0)
        self.point, self.slope = np.zeros((2, panel.count, FEATURES))
        self._bend, self.precision = np.zeros((2, panel.count, FEATURES, FEATURES))

        def moved_by(nudge: np.ndarray) -> np.ndarray:
            return (
                np.abs(self.features(panel.thetas_of(z + nudge)[0]) - self.features(thetas)) > 1e-9
            )

        self._active = np.flatnonzero(moved_by(1e-3 * np.cos(np.arange(z.size))).any(axis=0))
        self.is_level = np.zeros(z.size, bool)
        for positions in [*panel.shared[:, None], *panel.local.T]:
            moved = moved_by(1e-3 * np.isin(np.arange(z.size), positions))
            alone = moved[:, LEVEL] & (moved.sum(axis=1) == 1)
            self.is_level[positions] = alone if positions.size == alone.size else alone.any()

    def features(self, thetas: Floats) -> Floats:
        """Return each series' features."""
        self.fill_features(thetas, found := np.empty(self.steps.shape))
        return found

    def _shifted(self, thetas: Floats, change: Floats) -> Floats:
        """Return the thetas of other features."""
        level, persistence, spread, leverage, tail, mean = (
            (self.features(thetas) + change) * self.steps
        ).T
        new, stationary = thetas.copy(), self.is_stationary > 0
        phi = new[:, PHI] = np.where(stationary, np.tanh(persistence), persistence)
        new[:, DRIFT] = np.where(stationary, level * (1 - phi), level - (phi - 1) * self.typical)
        new[:, SIGMA], new[:, RHO] = np.exp(spread), np.tanh(leverage)
        new[:, TAIL], new[:, MEAN] = self.least_tail + np.exp(tail), mean
        new[stationary, START_MEAN] += (change * self.steps)[stationary, LEVEL]
        new[stationary, START_SD] = (new[:, SIGMA] / np.sqrt(1 - phi**2))[stationary]
        return new

    def learn(
        self, panel: Panel, whitening: PanelWhitening, paths: Floats, thetas: Floats, weight: float
    ) -> None:
        """Blend in the likelihoods' differences around ``thetas``, with whitened paths held."""
        u, trial = np.empty((2, *paths.shape))
        whitening.follow(panel, u, paths, thetas, True)
        centre, units, up = whitening.values.copy(), np.eye(FEATURES), {}

        def likelihood(change: Floats) -> Floats:
            whitening.follow(panel, u, trial, self._shifted(thetas, change), False)
            return whitening.values.copy()

        slope, bend = np.zeros(self.slope.shape), np.zeros(self._bend.shape)
        for i in self._active:
            up[i], down = likelihood(units[i]), likelihood(-units[i])
            slope[:, i], bend[:, i, i] = (up[i] - down) / 2, 2 * centre - up[i] - down
        for i, j in combinations(self._active, 2):
            bend[:, i, j] = bend[:, j, i] = up[i] + up[j] - likelihood(units[i] + units[j]) - centre
        sound = np.isfinite(bend).all(axis=(1, 2))
        for old, new in (
            (self.point, self.features(thetas)),
            (self.slope, slope),
            (self._bend, bend),
        ):
            old[sound] += weight * (new - old)[sound]
        values, vectors = np.linalg.eigh(self._bend)
        self.precision[:] = (vectors * np.abs(values)[:, None]) @ vectors.transpose(0, 2, 1)

    def log_likelihood(self, thetas: Floats) -> float:
        """Return the approximation's total."""
        gap = self.features(thetas) - self.point
        return float(np.sum(gap * (self.slope - 0.5 * (self.precision @ gap[..., None])[..., 0])))
