"""Self-tuning proposals for a few coordinates of z."""

import math
from collections.abc import Callable

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Stream
from pymc_sv.kernels.layout import LOG_PRIOR_ALONE, PHI, SIGMA, START_MEAN
from pymc_sv.kernels.proposals import draw_student, student_log_density, walk
from pymc_sv.steps.chain import Chain
from pymc_sv.steps.quadratic import LogDensity, fit_quadratic
from pymc_sv.steps.updates.student_fit import fit_student_mixture, single_student

Parameters = Callable[[Floats], Floats]


class RandomWalk:
    """Symmetric steps, shaped by the conditional density's curvature and scaled by their success."""

    _refit_every = 40

    def __init__(self, index: Integers) -> None:
        self.index, self.scale = index, 2.0 / math.sqrt(index.size)
        self.root: Floats | None = None
        self._wanted = 0.3 if index.size == 1 else 0.25
        self._noise = np.zeros(index.size)
        self._steps: Floats | None = None
        self._precision, self._fits = np.zeros((index.size, index.size)), 0

    def wants_shape(self, chain: Chain) -> bool:
        """Tell whether :meth:`fit_shape` is due."""
        due = chain.tuning and chain.tuned_sweeps >= self._fits**2 * self._refit_every / 4
        return self.root is None or due

    def fit_shape(self, log_density: LogDensity, z: Floats) -> None:
        """Blend in the curvature at ``z``; later fits weigh more."""
        _, precision, self._steps = fit_quadratic(log_density, z, self.index, self._steps)
        self._fits += 1
        self._precision += (precision - self._precision) * 2 / (self._fits + 1)
        self.root = np.linalg.cholesky(np.linalg.inv(self._precision))

    def adapt(self, accepted: bool, chain: Chain) -> None:
        """Widen after a success and narrow after a failure."""
        self.scale = min(self.scale * math.exp(0.3 * chain.gain() * (accepted - self._wanted)), 30.0)

    def propose(self, stream: Stream, z: Floats) -> Floats:
        """Return a step from ``z``."""
        out = np.empty(z.size)
        walk(stream, z, self.index, self.root, self.scale, self._noise, out)  # type: ignore[arg-type]
        return out


class LevelScale:
    """The posterior standard deviation of mu given phi and sigma, which soars as phi nears 1.

    Dividing mu's coordinate by it removes a funnel that no fixed proposal could fill.
    """

    def __init__(self, position: int, n: int, information: float, prior_precision: float) -> None:
        self.position = position
        self._n, self._noise, self._prior_precision = n, 1.0 / information, prior_precision

    def __call__(self, theta: Floats) -> float:
        """Return the standard deviation; NaN outside the parameters' range."""
        phi, sigma = theta[PHI], theta[SIGMA]
        if not (-1 < phi < 1 and 0 < sigma < 1e100):
            return math.nan
        variance = self._noise + sigma**2 / ((1 - phi) * ((self._n - 1) * (1 - phi) + 1 + phi))
        return (1.0 / variance + self._prior_precision) ** -0.5

    @classmethod
    def fit(
        cls, parameters: Parameters, z: Floats, position: int, n: int, information: float
    ) -> "LevelScale | None":
        """Measure the prior's precision for mu at ``z``; None if it cannot be done."""
        nudge = 0.01 * np.eye(z.size)[position]
        up, middle, down = parameters(z + nudge), parameters(z), parameters(z - nudge)
        with np.errstate(all="ignore"):
            bend = (2 * middle - up - down)[LOG_PRIOR_ALONE] / ((up - down)[START_MEAN] / 2) ** 2
        usable = np.isfinite(bend) and information > 0
        return cls(position, n, information, max(bend, 0.0)) if usable else None


class Independence:
    """Draws from a Student-t mixture fitted to the warm-up, first from the Laplace approximation."""

    _first_refit = 50

    def __init__(
        self, index: Integers, z: Floats, theta: Floats, covariance: Floats, level: LevelScale | None
    ) -> None:
        self.index, self._level = index, level
        self._noise = np.zeros(index.size)
        self._history: list[Floats] = []
        self._next_refit = self._first_refit
        centre, scaling = z.copy(), np.ones(z.size)
        if level:
            self._anchor, centre[level.position] = z[level.position], 0.0
            scaling[level.position] = level(theta)
        self._first_covariance = covariance / np.outer(scaling[index], scaling[index])
        self.mixture = single_student(centre[index], 1.2 * self._first_covariance)

    def log_density(self, z: Floats, theta: Floats) -> float:
        """Return the log density of proposing ``z``."""
        if not self._level:
            return student_log_density(self.mixture, z, self.index, self._noise)
        x, scale, position = z.copy(), self._level(theta), self._level.position
        x[position] = (z[position] - self._anchor) / scale
        return student_log_density(self.mixture, x, self.index, self._noise) - math.log(scale)

    def propose(self, stream: Stream, z: Floats, parameters: Parameters) -> tuple[Floats, float]:
        """Return a draw and its log density."""
        out = np.empty(z.size)
        log_density = draw_student(stream, self.mixture, z, self.index, self._noise, out)
        if not self._level:
            return out, log_density
        scale, position = self._level(parameters(out)), self._level.position
        out[position] = self._anchor + scale * out[position]
        return out, log_density - math.log(scale)

    def observe(self, z: Floats, theta: Floats) -> None:
        """Note a warm-up draw, and refit each time their number has doubled."""
        self._history.append(np.append(z, self._level(theta) if self._level else 1.0))
        if len(self._history) == self._next_refit:
            self.refit()
            self._next_refit *= 2

    def refit(self) -> None:
        """Fit to the warm-up draws, less the earliest fifth."""
        if len(self._history) < self._first_refit:
            return
        draws = np.array(self._history[len(self._history) // 5 :])
        if self._level:
            levels, scales = draws[:, self._level.position], draws[:, -1]
            self._anchor = np.average(levels, weights=scales**-2)
            levels[:] = (levels - self._anchor) / scales
        self.mixture = fit_student_mixture(draws[:, self.index], self._first_covariance)
