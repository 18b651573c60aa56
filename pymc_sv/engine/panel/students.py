"""Each lane's independence proposal: a Student-t in the standard coordinates of its frame.

The frame knows a lane's parameters given its whitened path and the other lanes. Their draws
scatter more widely than that, and are skewed, so the proposal follows the warm-up's moments.
"""

import numpy as np

from pymc_sv.kernels.jit import Floats

_DEGREES_OF_FREEDOM = 5
# The frame's own normal counts as so many draws. Far draws of a chain's start count as nearer.
_PRIOR_DRAWS, _FARTHEST = 40, 6.0
# The t's scale matrix over the draws' covariance; its own covariance is then a third larger.
_SHRINKAGE = 0.8


class Students:
    """A Student-t for each lane. Arrays are by lane, draw and coordinate."""

    def __init__(self, count: int, size: int) -> None:
        self._mean = np.zeros((count, 1, size))
        self._covariance = np.tile(np.eye(size) / _SHRINKAGE, (count, 1, 1))
        self.refit()

    def learn(self, v: Floats, sweeps: int) -> None:
        """Take in a draw for each lane. Later ones weigh more."""
        weight, gap = 2 / (sweeps + 2 * _PRIOR_DRAWS), np.nan_to_num(v - self._mean)
        gap = gap.clip(-_FARTHEST, _FARTHEST)
        self._mean += weight * gap
        self._covariance += weight * (gap.swapaxes(1, 2) * gap - self._covariance)

    def refit(self) -> None:
        """Adopt the moments seen so far."""
        # No narrower than half the frame, or a lane that has stuck would stay so.
        values, vectors = np.linalg.eigh(_SHRINKAGE * self._covariance)
        sds, self._centre = np.sqrt(np.maximum(values, 0.25))[:, None], self._mean.copy()
        self._root, self._inverse = (vectors * sds).swapaxes(1, 2), vectors / sds

    def draw(self, noise: Floats, rng: np.random.Generator) -> Floats:
        """Turn standard normals into draws."""
        squares = rng.chisquare(_DEGREES_OF_FREEDOM, (*noise.shape[:2], 1))
        return self._centre + noise * np.sqrt(_DEGREES_OF_FREEDOM / squares) @ self._root

    def log_density(self, v: Floats) -> Floats:
        """Return the log density, up to a constant of each lane."""
        distances = (((v - self._centre) @ self._inverse) ** 2).sum(axis=2)
        return -0.5 * (_DEGREES_OF_FREEDOM + v.shape[2]) * np.log1p(distances / _DEGREES_OF_FREEDOM)
