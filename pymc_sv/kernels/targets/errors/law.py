"""A law of the errors eps = (y - mean) exp(-h / 2), for the samplers and the filters.

A subclass states its density at a point, as a trace, and its distribution function. Every kernel
that a sampler or a filter needs is made from those. Its numbers are in theta from TAIL on.

Leverage correlates the path's next innovation with a normal *shock*, of which the error is a
rising function. A law that has no such shock takes no leverage, and its shock is the error itself.
"""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pymc_sv.kernels.jit import Floats, Matrix, Stream, Vector
from pymc_sv.kernels.records import Record, compiled, specialised
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.simd.tracing import Real, Rows, Tile, library, tiles, traced, where
from pymc_sv.kernels.simd.variates import uniform
from pymc_sv.kernels.targets import transitions
from pymc_sv.kernels.targets.layout import OBSERVED, RESIDUAL, RESIDUAL_SLOPE
from pymc_sv.kernels.targets.transitions import Expansion, constant_dynamics

# Further out, a normal density is zero in double precision.
_FARTHEST = 39.0
# A formula that takes ``maths`` serves with these, or with ``pytensor.tensor``.
NUMPY = SimpleNamespace(**vars(np), gammaln=special.gammaln)
TRACED = SimpleNamespace(exp=exp, log=log, gammaln=partial(library, "lgamma"))


class Point(NamedTuple):
    """At an error: log(density sqrt(2 pi)), its slope, minus its second derivative; the shock."""

    log_density: Real
    score: Real
    bend: Real
    shock: Real
    shock_slope: Real = 1.0


@traced
def _fill(law: Any, h: Rows, data: Rows, theta: Rows, depth: Real, work: Rows) -> None:
    expand = law.expansion(h, data, theta)
    for at in tiles(h.size):
        expand(at).store(at, h, depth, work)


@traced
def with_first_order(law: Any, h: Rows, data: Rows, theta: Rows, depth: Real, work: Rows) -> Real:
    """Join a law to a Gaussian AR(1) in one pass."""
    expand = law.expansion(h, data, theta)
    return transitions.log_density(expand, constant_dynamics(theta), h, data, depth, work)


@traced
def _describe(law: Any, errors: Rows, theta: Rows, log_densities: Rows, shocks: Rows) -> None:
    density = law.density(theta)
    for at in tiles(errors.size):
        point = density(errors[at])
        log_densities[at], shocks[at] = point.log_density, point.shock


@traced
def _at(law: Any, error: Real, theta: Rows) -> tuple[Real, Real]:
    point = law.density(theta)(error)
    return point.log_density, point.shock


@traced
def _error(law: Any, shock: Real, theta: Rows) -> Real:
    return law.error(shock, theta)


class ErrorLaw(Record):
    """The base of the laws. Its defaults are those of a law with a normal shock."""

    has_normal_shock: bool = True
    is_normal: bool

    @staticmethod
    def density(theta: Rows) -> Callable[[Real], Point]:
        """Trace the density, as a function of an error or of a tile of them."""
        raise NotImplementedError

    @staticmethod
    def error(shock: Real, theta: Rows) -> Real:
        """Trace the error of a single shock."""
        return shock

    @staticmethod
    def log_cdf(shock: Floats, theta: Floats) -> Floats:
        """Return the log distribution function of the shock, accurately in the left tail."""
        return special.log_ndtr(shock)

    @classmethod
    def expansion(cls, h: Rows, data: Rows, theta: Rows) -> Callable[[Tile], Expansion]:
        """Trace the returns' terms as functions of the log variance, by the chain rule."""
        density = cls.density(theta)

        def expand(at: Tile) -> Expansion:
            half, residual, observed = -0.5 * h[at], data[RESIDUAL, at], data[OBSERVED, at]
            inverse_sd = exp(half)
            slope = (data[RESIDUAL_SLOPE, at] - 0.5 * residual) * inverse_sd
            point = density(residual * inverse_sd)
            pull = point.score * slope
            # Exact unless the mean depends on h.
            curvature = point.bend * slope * slope + 0.5 * where(pull > 0.0, pull, 0.0)
            shock = observed * point.shock, point.shock_slope * slope
            term = observed * (point.log_density + half)
            return Expansion(term, *shock, observed * (pull - 0.5), observed * curvature)

        return expand

    @specialised
    def fill(self, h: Vector, data: Matrix, theta: Vector, depth: int, work: Matrix) -> None:
        """Fill ``work`` with log p(y[t] | h[t]), and with its expansion to the given depth."""
        _fill(self, h, data, theta, depth, work)

    @specialised
    def with_first_order(
        self, h: Vector, data: Matrix, theta: Vector, depth: int, work: Matrix
    ) -> float:
        """Return log p(h, y | theta) under a Gaussian AR(1), and fill ``work``."""
        return with_first_order(self, h, data, theta, depth, work)

    @specialised
    def describe(
        self, errors: Vector, theta: Vector, log_densities: Vector, shocks: Vector
    ) -> None:
        """Write each error's log density, as in :class:`Point`, and its shock."""
        _describe(self, errors, theta, log_densities, shocks)

    @specialised
    def shock(self, error: float, theta: Vector) -> float:
        """Return the shock of an error."""
        return _at(self, error, theta)[1]

    @compiled
    def cumulate(self, shocks: Vector, theta: Vector) -> None:
        """Replace shocks by their distribution function."""
        for i in range(shocks.size):
            shocks[i] = 0.5 * math.erfc(-shocks[i] / math.sqrt(2.0))

    @specialised
    def draw_between(
        self, stream: Stream, low: float, high: float, mean: float, sd: float, theta: Vector
    ) -> float:
        """Draw an error within bounds, given its shock's mean and sd; by rejection from a uniform.

        A law without a normal shock must have its mode at zero.
        """
        low = (_at(self, low, theta)[1] - mean) / sd
        high = (_at(self, high, theta)[1] - mean) / sd
        peak = min(max(low, 0.0), high)
        if self.has_normal_shock:
            reach = math.sqrt(peak * peak + _FARTHEST**2)
            low, high = max(low, -reach), min(high, reach)
        while True:
            x = low + (high - low) * uniform(stream)
            fall = 0.5 * (x * x - peak * peak)
            if not self.has_normal_shock:
                fall = _at(self, peak, theta)[0] - _at(self, x, theta)[0]
            if not uniform(stream) > math.exp(-fall):
                return _error(self, mean + sd * x, theta)

    def log_mass(self, low: Floats, high: Floats, theta: Floats) -> Floats:
        """Return the log probability of intervals of the shock, which is symmetric."""
        sign = np.where(low + high > 0, -1.0, 1.0)
        low, high = self.log_cdf(np.sort([sign * low, sign * high], axis=0), theta)
        return high + np.log(-np.expm1(low - high))


class SymmetricLaw(ErrorLaw):
    """A law with its mode at zero, one parameter, and no normal shock.

    Its formulas that take ``maths`` also give the model its density and its draws.
    """

    has_normal_shock = False
    least: ClassVar[float]  # the parameter's lower bound
    prior: ClassVar[tuple[Any, ...]]  # a PyMC family's name, and its arguments

    @staticmethod
    def log_pdf(error: Any, tail: Any, maths: Any) -> Any:
        """Return the log density."""
        raise NotImplementedError

    @staticmethod
    def within(error: Any, tail: Any, maths: Any) -> Any:
        """Return the probability of an error of a smaller size."""
        raise NotImplementedError

    @staticmethod
    def from_variates(normal: Any, gamma: Callable[[Any], Any], tail: Any, maths: Any) -> Any:
        """Make errors of standard normals, and of a function that draws gammas of a shape."""
        raise NotImplementedError

    def cumulate(self, shocks: Vector, theta: Vector) -> None:
        """Replace errors by their distribution function."""
        with np.errstate(divide="ignore"):
            np.exp(self.log_cdf(shocks, theta), out=shocks)
