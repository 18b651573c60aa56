"""First-order Gaussian paths that theta describes: an AR(1), and one whose sd follows its level.

The second (Omori and Watanabe, 2008, section 4) has the sd sigma (1 + logistic(h - mu)).
"""

from typing import Any

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Vector, inner
from pymc_sv.kernels.linalg.tridiagonal import Tridiagonal
from pymc_sv.kernels.records import compiled, specialised
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.simd.tracing import Real, Rows, Tile, traced
from pymc_sv.kernels.targets import transitions
from pymc_sv.kernels.targets.layout import RHO, SIGMA, START_MEAN
from pymc_sv.kernels.targets.target import PathLaw, Returns
from pymc_sv.kernels.targets.transitions import Dynamics, Expansion, Transition, constant_dynamics


@traced
def add_transitions(path: Any, h: Rows, data: Rows, given: Rows, depth: Real, work: Rows) -> Real:
    """Return the density of a path, once ``work`` has its returns' expansion."""
    dynamics = path.dynamics(given)
    return transitions.log_density(
        lambda at: Expansion.load(at, work), dynamics, h, data, depth, work
    )


@traced
def factorise(path: Any, pseudo: Rows, data: Rows, given: Rows, held: Rows, factor: Rows) -> Real:
    """Factor a path's Gaussian approximation. ``held`` has the knots and h."""
    knots, h = held
    return transitions.factorise(path.dynamics(given), pseudo, data, knots, h, factor)


@traced
def _innovations(path: Any, h: Rows, theta: Rows, eta: Rows) -> None:
    transitions.fill_innovations(path.dynamics(theta), h, eta)


class FirstOrder(PathLaw):
    """A Gaussian AR(1)."""

    has_knots = is_first_order = True
    dynamics = staticmethod(constant_dynamics)

    def __init__(self) -> None:
        self.solver = Tridiagonal()

    @compiled
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Run the pass in which the errors' law has the transitions joined to it."""
        return returns.law.with_first_order(h, returns.data, theta, depth, work)

    @specialised
    def factorise(
        self,
        pseudo: Matrix,
        z: Vector,
        theta: Vector,
        data: Matrix,
        knots: Integers,
        h: Vector,
        factor: Matrix,
    ) -> float:
        """Factor the approximation."""
        return factorise(self, pseudo, data, theta, (knots, h), factor)

    @specialised
    def innovations(self, h: Vector, z: Vector, theta: Vector, eta: Vector, rho: Vector) -> None:
        """Write the innovations."""
        _innovations(self, h, theta, eta)
        rho[0] = theta[RHO]


@traced
def state_scale(deviation: Real) -> Real:
    """Return a state-dependent path's factor on sigma, at h - mu."""
    return 1.0 + 1.0 / (1.0 + exp(-deviation))


class StateDependent(FirstOrder):
    """The path whose sd depends on its level."""

    is_first_order = False

    @staticmethod
    def dynamics(theta: Rows) -> Dynamics:
        """Scale the constant transitions."""
        constant = constant_dynamics(theta)

        def transition(at: Tile, h: Real) -> Transition:
            location, slope, sd, log_sd, _ = constant.transition(at, h)
            scale = state_scale(h - theta[START_MEAN])
            log_slope = (scale - 1.0) * (2.0 - scale) / scale
            return Transition(location, slope, sd * scale, log_sd + log(scale), log_slope)

        return constant._replace(transition=transition)

    @compiled
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Return the log density."""
        returns.law.fill(h, returns.data, theta, depth, work)
        return add_transitions(self, h, returns.data, theta, depth, work)


@inner
def rescale_path(h: Floats, theta: Floats, new_theta: Floats, out: Floats) -> float:
    """Move ``h`` to new parameters with (h - mu) / sigma fixed; return the log Jacobian."""
    ratio, old_level, new_level = (
        new_theta[SIGMA] / theta[SIGMA],
        theta[START_MEAN],
        new_theta[START_MEAN],
    )
    for t in range(h.size):
        out[t] = new_level + ratio * (h[t] - old_level)
    return h.size * log(ratio)
