"""The mixture sampler's updates (Omori, Chib, Shephard and Nakajima, 2007), made exact.

Let f be the true density and g the mixture's. Drawing the indicators s from
g(s | h, theta) extends the true posterior to g(s, h, theta) f / g. Any move that
is reversible under g given s is then exact if it is accepted on the change in the
weight f / g, in which s does not appear.
"""

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.frames import Whitened
from pymc_sv.engine.updates.knots import Knots
from pymc_sv.engine.updates.zeros import censoring_correction
from pymc_sv.engine.whitening import colour
from pymc_sv.kernels.jit import Floats, Stream
from pymc_sv.kernels.moves import conditionals
from pymc_sv.kernels.moves.blocks import accept_blocks, block_totals, fill_noise
from pymc_sv.kernels.targets.layout import FACTOR_ROWS, SITE_ROWS, TERMS
from pymc_sv.kernels.targets.mixture import (
    component_table,
    fill_log_squares,
    mixture_terms,
    new_scratch,
)
from pymc_sv.kernels.targets.surrogate import surrogate_log_density

# log y^2 is raised to this far below the reference path, where the mixture still fits.
_FLOOR = -12.0
_WANTED_ACCEPTANCE = 0.85
_NO_STREAM = np.zeros(1, dtype=np.uint64)


class Mixture(Update):
    """The mixture density of the present returns. As an update, it draws the indicators.

    Attributes
    ----------
    sites : ndarray
        The linear Gaussian model that the indicators give.
    weights : ndarray
        log f / g at the present state, term by term; kept only if ``exact``.
    """

    def __init__(self, target: Target, reference: Floats, components: int, exact: bool) -> None:
        n, self.work = target.n, target.new_work()
        self.exact, self.sites = exact, np.zeros((SITE_ROWS, n))
        self.table, self.floor = component_table(components), reference + _FLOOR
        self.scratch = new_scratch(self.table)
        self._log_squares, self.weights, self.trial_weights = np.zeros((3, n))

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Draw the indicators."""
        target.returns.sync(state.z, state.h)
        fill_log_squares(target.returns.data, self.floor, self._log_squares)
        self.log_weight = self.weigh(target, state.h, state.z, state.theta, chain.stream)
        self.weights, self.trial_weights = self.trial_weights, self.weights

    def _evaluate(self, target: Target, h: Floats, theta: Floats, stream: Stream | None) -> float:
        return mixture_terms(
            _NO_STREAM if stream is None else stream,
            h,
            self._log_squares,
            target.returns.data,
            theta,
            self.table,
            stream is not None,
            self.scratch,
            self.trial_weights,
            self.sites,
        )

    def weigh(
        self, target: Target, h: Floats, z: Floats, theta: Floats, stream: Stream | None = None
    ) -> float:
        """Return log f / g, its terms in ``trial_weights``. Given a stream, draw indicators."""
        total = -self._evaluate(target, h, theta, stream) + target.log_density(
            h, z, theta, self.work
        )
        np.subtract(self.work[TERMS], self.trial_weights, out=self.trial_weights)
        return total

    def log_joint(
        self, target: Target, h: Floats, z: Floats, theta: Floats, work: Floats | None = None
    ) -> float:
        """Return the approximate model's log density, with the indicators summed out."""
        # The exact density goes first only to leave its shocks for the relaxed proposal.
        target.log_density(h, z, theta, work)
        return self._evaluate(target, h, theta, None) + target.log_prior(theta)


class MixturePath(Update):
    """Draws the path given the indicators, by forward filtering and backward sampling.

    One test of the whole path would seldom pass for a long series with strong
    leverage, so the exact form tests blocks between random knots.
    """

    def __init__(self, mixture: Mixture) -> None:
        n = mixture.sites.shape[1]
        self.mixture = mixture
        self.knots = Knots(n, n / 500, _WANTED_ACCEPTANCE) if mixture.exact else Knots(n, 1)
        self._factor = np.zeros((FACTOR_ROWS, n))
        self._noise, self._trial = np.zeros((2, n))

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Update the path."""
        mixture, stream, noise = self.mixture, chain.stream, self._noise
        knots, acceptance = self.knots.draw(chain), 1.0
        target.factorise(mixture.sites, state.z, state.theta, knots, state.h, self._factor)
        fill_noise(stream, knots, noise)
        colour(self._factor, noise, self._trial if mixture.exact else state.h)
        if mixture.exact:
            before, after = self.knots.totals[0], self.knots.totals[1]
            mixture.weigh(target, self._trial, state.z, state.theta)
            block_totals(mixture.weights, noise, 0.0, knots, before)
            block_totals(mixture.trial_weights, noise, 0.0, knots, after)
            acceptance = accept_blocks(stream, after, before, knots, self._trial, state.h)
            self.knots.adapt(acceptance, chain)
        chain.report("path_accept", acceptance)
        chain.report("n_blocks", knots.size + 1)


class Integrated(Whitened):
    """The frame in which the parameters move with the path integrated out, given the indicators.

    In a linear Gaussian model the whitened path is independent of the parameters,
    so holding it is the same as integrating the path out. It also keeps the new
    path near the old one, and the weight f / g with it.
    """

    kind = conditionals.INTEGRATED

    def __init__(self, target: Target, mixture: Mixture) -> None:
        super().__init__(target, mixture.sites, self._linear_log_joint)
        self.mixture = mixture

    def _linear_log_joint(
        self, target: Target, h: Floats, z: Floats, theta: Floats, work: Floats | None
    ) -> float:
        value = surrogate_log_density(h, self.sites, target.returns.data, theta, self.work)
        return value + target.log_prior(theta)

    def hold(self, target: Target, state: State) -> float:
        """Whiten the path under the new indicators."""
        self.forget()
        return super().hold(target, state) + (
            self.mixture.log_weight if self.mixture.exact else 0.0
        )

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Return the linear model's density, times the weight if the step is exact."""
        value = super().evaluate(target, state, z, theta)
        self._log_weight = (
            self.mixture.weigh(target, self._trial, z, theta) if self.mixture.exact else 0.0
        )
        return value + self._log_weight

    def keep(self, state: State) -> None:
        """Adopt the path and its weights."""
        super().keep(state)
        mixture = self.mixture
        mixture.log_weight = self._log_weight
        mixture.weights, mixture.trial_weights = mixture.trial_weights, mixture.weights


class LogWeight(Update):
    """Records log f / g, the weight that makes draws of the approximation exact."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture = mixture

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Report the weight of the present state."""
        approximate = self.mixture.log_joint(target, state.h, state.z, state.theta)
        exact = target.log_joint(state.h, state.z, state.theta)
        chain.report_last("log_weight", exact + censoring_correction(target, state) - approximate)
