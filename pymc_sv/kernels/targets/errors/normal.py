"""Normal errors; and normal returns with a known variance added to exp(h)."""

from collections.abc import Callable
from typing import Any

from pymc_sv.kernels.jit import Matrix, Vector
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import LogSum
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.simd.tracing import Real, Rows, Tile, traced, where
from pymc_sv.kernels.targets import transitions
from pymc_sv.kernels.targets.errors.law import ErrorLaw, Point, with_first_order
from pymc_sv.kernels.targets.layout import NOISE, OBSERVED, RESIDUAL, VALUE
from pymc_sv.kernels.targets.transitions import Expansion, constant_dynamics


class Normal(ErrorLaw):
    """The standard normal law."""

    is_normal = True

    @staticmethod
    def density(theta: Rows) -> Callable[[Real], Point]:
        """Trace it."""
        return lambda error: Point(-0.5 * error * error, -error, 1.0, error)


@traced
def _noisy_total(law: Any, h: Rows, data: Rows, theta: Rows, work: Rows) -> Real:
    logs = LogSum()

    def log_later(variance: Real) -> Real:
        logs.add(variance)
        return 0.0

    expand = law.expansion(h, data, theta, log_later)
    total = transitions.log_density(expand, constant_dynamics(theta), h, data, None, work)
    return total - 0.5 * logs.total()


class NoisyNormal(ErrorLaw):
    """A factor model's series given the others, of variance NOISE + exp(h). It has no leverage."""

    @classmethod
    def expansion(
        cls, h: Rows, data: Rows, theta: Rows, log: Callable[[Real], Real] = log
    ) -> Callable[[Tile], Expansion]:
        """Trace the terms."""

        def expand(at: Tile) -> Expansion:
            own, residual, observed = exp(h[at]), data[RESIDUAL, at], data[OBSERVED, at]
            variance = where(observed != 0.0, data[NOISE, at] + own, 1.0)
            precision = observed / variance
            share, square = own * precision, residual * residual * precision
            score = 0.5 * share * (square - 1.0)
            curvature = 0.5 * share * share * square - (1.0 - share) * score
            return Expansion(-0.5 * (square + log(variance)), 0.0, 0.0, score, curvature)

        return expand

    @compiled
    def with_first_order(
        self, h: Vector, data: Matrix, theta: Vector, depth: int, work: Matrix
    ) -> float:
        """Return the log density. The value alone takes no log at each time, so it has no terms."""
        if depth == VALUE:
            return _noisy_total(self, h, data, theta, work)
        return with_first_order(self, h, data, theta, depth, work)
