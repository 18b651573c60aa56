"""Self-tuning proposals for a few coordinates of z.

Each moves a copy of z in place and returns its share of the log Metropolis ratio.
"""

import math

import numpy as np

from pymc_sv.engine.adaptation.student_fit import fit_student_mixture, single_student
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.quadratic import LogDensity, fit_quadratic
from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import Target
from pymc_sv.kernels.jit import Floats, Integers, Stream
from pymc_sv.kernels.moves import proposals
from pymc_sv.kernels.targets.layout import CURVATURE, DRIFT, LOG_PRIOR_ALONE, PHI, SIGMA


class RandomWalk:
    """Symmetric steps, shaped by the density's curvature and scaled by their success."""

    def __init__(self, index: Integers) -> None:
        self.index, self.scale = index, 2.0 / math.sqrt(index.size)
        self.precision, self.root = np.zeros((2, index.size, index.size))
        self._wanted = 0.3 if index.size == 1 else 0.25
        self._noise, self._fits = np.zeros(index.size), 0
        self._steps: Floats | None = None

    def wants_shape(self, chain: Chain) -> bool:
        """Tell whether :meth:`fit_shape` is due: at once, and then ever less often in tuning."""
        return not self._fits or (chain.tuning and chain.tuned_sweeps >= 20 * self._fits**2)

    def fit_shape(self, log_density: LogDensity, z: Floats) -> None:
        """Blend in the curvature at ``z``; later fits weigh more."""
        _, precision, self._steps = fit_quadratic(log_density, z, self.index, self._steps)
        self._fits += 1
        self.precision += (precision - self.precision) * 2 / (self._fits + 1)
        self.root = np.linalg.cholesky(np.linalg.inv(self.precision))

    def adapt(self, accepted: bool, chain: Chain) -> None:
        """Widen after a success and narrow after a failure."""
        self.scale = min(
            self.scale * math.exp(0.3 * chain.gain() * (accepted - self._wanted)), 30.0
        )

    def __call__(self, stream: Stream, z: Floats) -> float:
        """Take a step."""
        proposals.walk(stream, self.root, self.scale, self.index, self._noise, z)
        return 0.0


def exchangeable_steps(noise: Floats) -> Floats:
    """Turn symmetric noise, a row per candidate, into steps of which the first is zero.

    The candidates then scatter about a point that scatters likewise about the present one. So
    all are exchangeable, and are tested on their densities alone (Tjelmeland, 2004).
    """
    return noise[..., :1, :] - noise


def _no_level(size: int) -> Floats:
    level = np.zeros((3, max(size + 1, proposals.PRIOR_PRECISION + 1)))
    level[proposals.SETTINGS, proposals.POSITION] = -1
    return level


def describe_level(target: Target, laplace: Laplace) -> Floats:
    """Describe the funnel between mu and phi, which no fixed proposal could fill.

    It applies if exactly one coordinate moves mu, and moves neither phi nor sigma.
    """
    z, nudge = laplace.z, 1e-3
    level = _no_level(z.size)
    ups, downs = (
        np.array([target.parameters(x) for x in z + step * np.eye(z.size)])
        for step in (nudge, -nudge)
    )
    if not (z.size and abs(laplace.theta[PHI]) < 1):
        return level
    rises = np.subtract(*(x[:, DRIFT] / (1 - x[:, PHI]) for x in (ups, downs)))
    positions = np.intersect1d(np.flatnonzero(abs(rises) > 1e-9), target.groups.dynamics)
    if positions.size != 1:
        return level
    position = positions[0]
    up, down = ups[position], downs[position]
    if not np.allclose(up[[PHI, SIGMA]], down[[PHI, SIGMA]], 1e-12, 0):
        return level
    bend = (2 * laplace.theta - up - down)[LOG_PRIOR_ALONE] / (rises[position] / 2) ** 2
    fitted = level.copy()
    noise = 1 / np.maximum(laplace.sites[CURVATURE], 0).sum()
    fitted[proposals.SETTINGS, :5] = position, z[position], target.n, noise, max(bend, 0.0)
    for row, column, link in (
        (proposals.ATANH_PHI, PHI, np.arctanh),
        (proposals.LOG_SIGMA, SIGMA, np.log),
    ):
        slopes = (link(ups[:, column]) - link(downs[:, column])) / (2 * nudge)
        fitted[row, : z.size + 1] = *slopes, link(laplace.theta[column]) - slopes @ z
    return fitted if np.isfinite(fitted).all() else level


class Independence:
    """A Student-t mixture: first the Laplace approximation, then a fit to the warm-up."""

    _first_refit = 100

    def __init__(self, laplace: Laplace, level: Floats | None = None) -> None:
        self.index, self.level = (
            laplace.index,
            _no_level(laplace.z.size) if level is None else level,
        )
        self._is_level = self.index == self.level[proposals.SETTINGS, proposals.POSITION]
        self._noise, self.mirror = np.zeros(self.index.size), laplace.mirror
        self.history: list[Floats] = []
        self._next_refit = self._first_refit
        scaling = np.where(self._is_level, proposals.level_scale(self.level, laplace.z), 1.0)
        self._guess = laplace.covariance / np.outer(scaling, scaling)
        self.mixture = single_student(laplace.z[self.index] * ~self._is_level, 1.3 * self._guess)

    def __call__(self, stream: Stream, z: Floats) -> float:
        """Draw afresh."""
        return proposals.draw_independent(
            stream, self.mixture, self.level, self.index, self._noise, z
        )

    def observe(self, z: Floats) -> None:
        """Note a warm-up draw, and refit each time their number has grown fourfold."""
        self.history.append(z)
        if len(self.history) >= self._next_refit:
            self.refit()
            self._next_refit *= 4

    def refit(self) -> None:
        """Fit to the warm-up draws, less the earliest tenth."""
        if len(self.history) < self._first_refit:
            return
        history = self.history[len(self.history) // 10 :]
        draws = np.array(history)[:, self.index]
        if self._is_level.any():
            scales = np.array([proposals.level_scale(self.level, z) for z in history])
            levels = draws[:, self._is_level.argmax()]
            anchor = self.level[proposals.SETTINGS, proposals.ANCHOR] = np.average(
                levels, weights=scales**-2
            )
            levels[:] = (levels - anchor) / scales
        self.mixture = fit_student_mixture(draws, self._guess)
