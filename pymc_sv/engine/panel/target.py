"""The conditional posterior of k Gaussian AR(1) paths, their returns and their parameters.

A state has ``h`` of shape (k, n) and ``theta`` of shape (k, columns). A *local* coordinate of
z enters one lane's theta alone, and no term of the prior joins two lanes' local coordinates.
The other coordinates are *shared*.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.declared import declared_density
from pymc_sv.engine.errors import Errors
from pymc_sv.engine.paths import FirstOrder
from pymc_sv.engine.returns import Returns
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.zeros import truncated_draws
from pymc_sv.kernels import lanes
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.lane_laws import LANE_ROWS, MEAN, RETURN
from pymc_sv.kernels.targets.density import VALUE
from pymc_sv.kernels.targets.layout import (
    DRIFT,
    LOG_PRIOR,
    OBSERVED,
    PHI,
    RHO,
    SIGMA,
    SITE_ROWS,
    TAIL,
)


class Panel:
    """The lanes' data, surrogates and parameters.

    Attributes
    ----------
    function
        Takes z, and returns the lanes' theta and the summands of the prior.
    local
        The positions of each lane's local coordinates. Lanes with fewer than the most have
        spare ones, at the end of z and standard normal.
    latent, noise
        The arrays of :mod:`pymc_sv.kernels.lane_laws`, or None.
    """

    def __init__(self, function: Callable[[Floats], Any], errors: Errors) -> None:
        self.function, self.errors, self.student = function, errors, errors.student
        self.latent: Floats | None = None
        self.noise: Floats | None = None

    def arrange(self, lane_of_position: Integers, lane_of_summand: Integers, count: int) -> None:
        """Take the lane of each position in z and of each summand; -1 for the shared ones."""
        self.count, self._size = count, lane_of_position.size
        self.shared = np.flatnonzero(lane_of_position < 0)
        held = np.bincount(lane_of_position + 1, minlength=count + 1)[1:]
        spare = np.repeat(np.arange(count), held.max() - held)
        order = np.argsort(np.concatenate([lane_of_position, spare]), kind="stable")
        self.local = order[self.shared.size :].reshape(count, held.max())
        self.spare, self._bins = spare.size, np.concatenate([lane_of_summand, spare]) + 1

    def load(self, y: Floats, thresholds: Floats) -> None:
        """Take returns with NaN in the gaps, and the size below which each lane records zero."""
        self.n = y.shape[1]
        self.data = np.zeros((self.count, LANE_ROWS, self.n))
        self.data[:, OBSERVED], self._y = ~np.isnan(y), np.nan_to_num(y)
        self.censored = np.nonzero((y == 0) & (thresholds[:, None] > 0))
        self._edges = np.outer([-1, 1], thresholds[self.censored[0]])
        self._y[self.censored] = self._edges[1] / 2
        self.room = np.zeros((lanes.ROOM_ROWS, self.n))
        self.latent = np.zeros(y.shape) if self.errors.has_scales else None
        self.condition(0.0, 0.0)

    def condition(self, mean: Any, offset: Any) -> None:
        """Take a mean and an offset that vary in time, and are not the step's to move."""
        mean, shrinkage = (np.broadcast_to(x, self._y.shape) for x in (mean, np.exp(-0.5 * offset)))
        self.data[:, RETURN] = np.where(self.data[:, OBSERVED], (self._y - mean) * shrinkage, 0.0)
        self._bounds = (self._edges - mean[self.censored]) * shrinkage[self.censored]

    def levels(self) -> Floats:
        """Return a column of each series' log mean square; zero if it has none."""
        squares = np.mean(self.data[:, RETURN] ** 2, axis=1, keepdims=True)
        return np.log(np.where(squares > 0, squares, 1.0))

    def new_sites(self) -> Floats:
        """Return an array for the surrogates."""
        return np.zeros((self.count, SITE_ROWS, self.n))

    def parameters(self, z: Floats) -> tuple[Floats, float]:
        """Return theta, which holds each lane's own prior, and the rest of the log prior."""
        theta, summands = self.function(z)
        if self.spare:
            summands = np.concatenate([summands, -0.5 * z[self._size :] ** 2])
        priors = np.bincount(self._bins, summands, self.count + 1)
        theta = np.array(theta, order="C")
        theta[:, LOG_PRIOR] = priors[1:]
        return theta, priors[0]

    def at(self, z: Floats, local: Floats) -> Floats:
        """Return the theta of other local coordinates."""
        z = z.copy()
        z[self.local] = local
        return self.parameters(z)[0]

    def declared_density(self, state: State) -> float:
        """Return the log density, series by series, without any auxiliary variable."""
        theta, total = self.parameters(state.z)
        for i, own in enumerate(theta):
            target = Target(lambda z: z, FirstOrder(), Returns(self.errors))
            returns, is_own = target.returns, self.censored[0] == i
            returns.load(np.where(self.data[i, OBSERVED], self.data[i, RETURN] - own[MEAN], np.nan))
            returns.censored, returns.bounds = self.censored[1][is_own], self._bounds[:, is_own]
            returns.bounds -= own[MEAN]
            returns.set_scales(None if state.log_scales is None else state.log_scales[i])
            target.loaded()
            total += declared_density(target, State(own, own, state.h[i], returns.log_scales))
        return total

    def redraw_spare(self, state: State, chain: Chain) -> None:
        """Draw the spare coordinates afresh, since the model's point does not keep them."""
        if self.spare:
            state.z = np.append(state.z[: self._size], chain.generator.standard_normal(self.spare))
            state.theta = self.parameters(state.z)[0]

    def follow(
        self, u: Floats, h: Floats, sites: Floats, theta: Floats, whitens: bool, depth: int = VALUE
    ) -> Floats:
        """Colour or whiten the paths; return each lane's log density, less its prior."""
        given = self.data, sites, theta, self.student, depth, self.room, self.latent, self.noise
        return lanes.follow(u, h, whitens, *given)

    def enter(self, state: State, chain: Chain) -> None:
        """Redraw the censored returns, and then lambda, whose standardised place is held."""
        if self.censored[0].size:
            self._redraw_censored(state, chain)
        if self.latent is not None:
            lanes.redraw_scales(chain.stream, *self._scales(state))

    def leave(self, state: State) -> None:
        """Bring lambda up to the present paths and parameters."""
        if self.latent is not None:
            lanes.restore_scales(*self._scales(state))

    def _scales(self, state: State) -> tuple[Any, ...]:
        given = state.h, self.data, state.theta, self.student, self.room
        return *given, state.log_scales, self.latent

    def _redraw_censored(self, state: State, chain: Chain) -> None:
        lane, t = self.censored
        theta, h, later = state.theta[lane].T, state.h[lane, t], np.minimum(t + 1, self.n - 1)
        rho = theta[RHO] * (later > t)
        eta = (state.h[lane, later] - theta[DRIFT] - theta[PHI] * h) / theta[SIGMA]
        size = np.exp(0.5 * (h if state.log_scales is None else h + state.log_scales[lane, t]))
        location, sd = theta[MEAN] + size * rho * eta, size * np.sqrt(1 - rho**2)
        nu = theta[TAIL] if self.student and self.latent is None else None
        lower, upper = (self._bounds - location) / sd
        draws = truncated_draws(lower, upper, chain.generator.random(t.size), nu)
        self.data[lane, RETURN, t] = location + sd * draws
