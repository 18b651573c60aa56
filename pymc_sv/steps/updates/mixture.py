"""The mixture sampler's updates (Omori, Chib, Shephard and Nakajima, 2007), made exact.

Let f be the true density and g the mixture's. Drawing the indicators s from
g(s | h, theta) extends the true posterior to g(s, h, theta) f / g. Any move that
is reversible under g given s is then exact if it is accepted on the change in the
weight f / g, in which s does not appear.
"""

import numpy as np

from pymc_sv.kernels.blocks import accept_blocks, block_totals, fill_noise
from pymc_sv.kernels.jit import Floats, Integers, Stream
from pymc_sv.kernels.layout import FACTOR_ROWS, SITE_ROWS, TERMS
from pymc_sv.kernels.mixture import component_table, fill_log_squares, mixture_terms, new_scratch
from pymc_sv.kernels.surrogate import surrogate_log_density
from pymc_sv.kernels.tridiagonal import colour
from pymc_sv.kernels.variates import accepts
from pymc_sv.steps.chain import Chain, Update
from pymc_sv.steps.path_density import NO_KNOTS
from pymc_sv.steps.target import State, Target
from pymc_sv.steps.updates.knots import Knots
from pymc_sv.steps.updates.parameters import Whitened
from pymc_sv.steps.updates.zeros import censoring_correction

# log y^2 is raised to this far below the reference path, where the mixture still fits.
_FLOOR = -12.0
_WANTED_ACCEPTANCE = 0.8
_NO_STREAM = np.zeros(1, dtype=np.uint64)


class Mixture:
    """The mixture density of the present returns, and the sites of the last indicators drawn."""

    def __init__(self, reference: Floats, components: int) -> None:
        n = reference.size
        self._table, self._floor = component_table(components), reference + _FLOOR
        self._scratch = new_scratch(self._table)
        self._log_squares, self._terms = np.zeros((2, n))
        self.sites = np.zeros((SITE_ROWS, n))

    def _evaluate(self, target: Target, h: Floats, theta: Floats, stream: Stream | None) -> float:
        fill_log_squares(target.data, self._floor, self._log_squares)
        return mixture_terms(
            _NO_STREAM if stream is None else stream,
            h,
            self._log_squares,
            target.data,
            theta,
            self._table,
            stream is not None,
            self._scratch,
            self._terms,
            self.sites,
        )

    def log_joint(self, target: Target, h: Floats, z: Floats, theta: Floats) -> float:
        """Return the approximate model's log density, with the indicators summed out."""
        return self._evaluate(target, h, theta, None) + target.log_prior(theta)

    def log_joint_given_indicators(self, target: Target, h: Floats, z: Floats, theta: Floats) -> float:
        """Return the linear Gaussian model's log density."""
        value = surrogate_log_density(h, self.sites, target.data, theta, target.work)
        return value + target.log_prior(theta)

    def log_weight(self, target: Target, state: State, h: Floats, stream: Stream | None = None) -> float:
        """Return log f / g at ``h``. Given a stream, also draw the indicators."""
        approximate = self._evaluate(target, h, state.theta, stream)
        return target.log_density(h, state.z, state.theta) - approximate

    def block_weights(self, target: Target, knots: Integers, out: Floats) -> None:
        """Split the last :meth:`log_weight` by block."""
        np.subtract(target.work[TERMS], self._terms, out=self._terms)
        block_totals(self._terms, self._floor, 0.0, knots, out)


class MixturePath(Update):
    """Draws the indicators, then the path by forward filtering and backward sampling.

    One test of the whole path would seldom pass for a long series with strong
    leverage, so the exact form tests blocks between random knots.
    """

    def __init__(self, mixture: Mixture, exact: bool) -> None:
        n = mixture.sites.shape[1]
        self.mixture, self.exact = mixture, exact
        self.knots = Knots(n, n / 500, _WANTED_ACCEPTANCE)
        self._factor = np.zeros((FACTOR_ROWS, n))
        self._noise, self._trial = np.zeros((2, n))

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Update the path."""
        mixture, stream, trial = self.mixture, chain.stream, self._trial
        knots = self.knots.draw(chain) if self.exact else NO_KNOTS
        mixture.log_weight(target, state, state.h, stream)
        target.factorise(mixture.sites, state.theta, knots, state.h, self._factor)
        fill_noise(stream, knots, self._noise)
        colour(self._factor, self._noise, trial)
        chain.report("n_blocks", knots.size + 1)
        if not self.exact:
            state.h[:] = trial
            chain.report("path_accept", 1.0)
            return
        before, after = self.knots.totals[0], self.knots.totals[1]
        mixture.block_weights(target, knots, before)
        mixture.log_weight(target, state, trial)
        mixture.block_weights(target, knots, after)
        acceptance = accept_blocks(stream, after, before, knots, trial, state.h)
        self.knots.adapt(acceptance, chain)
        chain.report("path_accept", acceptance)


class Integrated(Whitened):
    """The frame in which the parameters move with the path integrated out, given the indicators.

    In a linear Gaussian model the whitened path is independent of the parameters,
    so holding it is the same as integrating the path out. It also keeps the new
    path near the old one, and the weight f / g with it.
    """

    def __init__(self, mixture: Mixture, exact: bool) -> None:
        super().__init__(mixture.sites, mixture.log_joint_given_indicators)
        self.mixture, self.exact = mixture, exact

    def hold(self, target: Target, state: State, chain: Chain) -> float:
        """Draw the indicators and whiten the path."""
        self._log_weight = self.mixture.log_weight(target, state, state.h, chain.stream)
        self._before = (state.z, state.theta, state.h.copy())
        self.forget()
        return super().hold(target, state, chain)

    def release(self, target: Target, state: State, chain: Chain) -> bool:
        """Test the moves together on the change in the weight."""
        if not self.exact or state.z is self._before[0]:
            return True
        if accepts(chain.stream, self.mixture.log_weight(target, state, state.h) - self._log_weight):
            return True
        state.z, state.theta, state.h = self._before
        return False


class LogWeight(Update):
    """Records log f / g, which turns draws of the approximate posterior into weighted exact ones."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture = mixture

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Report the weight of the present state."""
        approximate = self.mixture.log_joint(target, state.h, state.z, state.theta)
        exact = target.log_joint(state.h, state.z, state.theta)
        chain.report_last("log_weight", exact + censoring_correction(target, state) - approximate)
