"""A target: the conditional posterior that a step must leave invariant, as a few operations.

A step's coordinates are a path h and a vector z. ``fill_theta`` maps z to theta: the path's
dynamics, rho, the errors' shape, and the sum of every other term that involves z, Jacobians
included. Constants, expressions and hierarchies so need no special cases.

Paths are flat, with ``width`` components running fastest. A caller that wants terms, gradients or
pseudo-observations passes its own ``work`` array for them; see :mod:`.layout`.
"""

from typing import Any

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Vector
from pymc_sv.kernels.linalg.solver import Solver
from pymc_sv.kernels.records import Record, compiled, virtual
from pymc_sv.kernels.targets.errors.law import ErrorLaw
from pymc_sv.kernels.targets.function import Function
from pymc_sv.kernels.targets.layout import LOG_PRIOR, TAIL, VALUE
from pymc_sv.kernels.targets.multipliers import log_scale_density


class State(Record):
    """A step's variables. Moves write into these arrays."""

    z: Vector
    theta: Vector
    h: Vector
    log_scales: Vector | None  # (n,): log lambda, if the errors keep it

    def __init__(
        self, z: Floats, theta: Floats, h: Floats, log_scales: Floats | None = None
    ) -> None:
        self.z, self.theta, self.h = z, theta, h
        if log_scales is not None:
            self.log_scales = log_scales


class Returns(Record):
    """y[t] = mean[t] + exp((h[t] + offset[t]) / 2) sqrt(lambda[t]) eps[t], on the path's times.

    The laws see only the residual, which is exp(h / 2) eps.
    """

    law: ErrorLaw  # of eps as it now is: normal while lambda is given
    data: Matrix  # (DATA_ROWS, n)
    y: Vector  # (n,): zero in a gap, and the latest draw for a censored zero
    mean: Vector  # (n,), or (1,) if constant
    shrinkage: Vector  # likewise: exp(-offset / 2)
    log_shrinkage: float  # its total over the observed times
    censored: Integers  # the times of the returns known only to lie within bounds
    lower: Vector
    upper: Vector
    log_scales: Vector | None  # (n,): log lambda, while it is given
    scale_sums: Vector  # (3,): see log_scale_density
    student: int  # the law of lambda; see errors.student
    varies: bool  # whether the mean or the offset moves with the path or its parameters
    offset_has_path: bool

    @virtual
    def sync(self, z: Vector, h: Vector) -> None:
        """Make the residuals those of this point. Kernels call it only if they vary."""
        raise NotImplementedError

    @virtual
    def add_offset(self, depth: int, work: Matrix) -> None:
        """Add to ``work`` the share of an offset that has the path in it."""
        raise NotImplementedError

    @compiled
    def log_scale_density(self, theta: Vector) -> float:
        """Return the terms of the given lambda."""
        return log_scale_density(self.scale_sums, self.y.size, theta[TAIL], self.student)


class PathLaw(Record):
    """A kind of path."""

    solver: Solver
    width: int = 1
    has_knots: bool  # whether single points separate it, and each time gets its own term
    is_first_order: bool  # whether theta describes it in full

    def resize(self, n: int) -> None:
        """Make the workspace for ``n`` times."""

    @virtual
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Return log p(h, residuals | z), and fill ``work`` to the given depth."""
        raise NotImplementedError

    @virtual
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
        """Factor the Gaussian that pseudo-observations give, with ``h`` held at the knots.

        Returns the log Jacobian of colouring.
        """
        raise NotImplementedError

    @virtual
    def innovations(self, h: Vector, z: Vector, theta: Vector, eta: Vector, rho: Vector) -> None:
        """Write the standardised innovation that follows each time but the last, and its rho."""
        raise NotImplementedError


class Terms(Record):
    """The model's other terms in the path."""

    is_pointwise: bool = True  # whether each involves one time at most

    @virtual
    def add_to(self, h: Vector, z: Vector, depth: int, work: Matrix) -> float:
        """Add the terms to ``work``, with their derivatives to a depth; return their total."""
        raise NotImplementedError


class Posterior(Record):
    """What a move of the parameters needs."""

    version: int  # changes whenever the density may have, though z and theta have not
    parameters: Function  # from z to theta

    @compiled
    def fill_theta(self, z: Vector, theta: Vector) -> None:
        """Write the theta of z."""
        self.parameters.fill(z, theta)

    @virtual
    def log_joint(self, h: Vector, z: Vector, theta: Vector, work: Matrix) -> float:
        """Return the whole log density, up to a constant."""
        raise NotImplementedError


class Target(Posterior):
    """The density of one path, its returns and z, given the model's other variables."""

    path: PathLaw
    returns: Returns
    terms: Terms | None

    @compiled
    def log_density(self, h: Vector, z: Vector, theta: Vector, depth: int, work: Matrix) -> float:
        """Return the sum of the terms that involve the path."""
        returns, terms = self.returns, self.terms
        if returns.varies:
            returns.sync(z, h)
        total = self.path.log_density(h, z, theta, returns, depth, work) + returns.log_shrinkage
        if returns.offset_has_path:
            returns.add_offset(depth, work)
        return total + terms.add_to(h, z, depth, work) if terms else total

    @compiled
    def log_prior(self, theta: Vector) -> float:
        """Return the sum of the terms that do not involve the path."""
        if self.returns.log_scales.size:  # type: ignore[union-attr]
            return theta[LOG_PRIOR] + self.returns.log_scale_density(theta)
        return theta[LOG_PRIOR]

    @compiled
    def log_joint(self, h: Vector, z: Vector, theta: Vector, work: Matrix) -> float:
        """Return the sum of both."""
        return self.log_density(h, z, theta, VALUE, work) + self.log_prior(theta)


class Approximation(Record):
    """Another density of a target's variables, whose draws are weighted afterwards."""

    @virtual
    def approximate(self, target: Any, h: Vector, z: Vector, theta: Vector, work: Matrix) -> float:
        """Return it."""
        raise NotImplementedError
