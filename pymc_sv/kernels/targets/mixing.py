"""A Gaussian AR(1) path whose returns keep lambda, given the standardised mixing variables v.

Each v is a log lambda, standardised under its own conditional law. With v held, lambda follows
the path and the parameters, and the density is nearly that with lambda integrated out. The
pseudo-observations average over lambda by a two-point rule. See :mod:`.multipliers`.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Vector, inner
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into, sum_of
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.targets.errors.law import ErrorLaw
from pymc_sv.kernels.targets.errors.normal import Normal
from pymc_sv.kernels.targets.errors.student import student_spread
from pymc_sv.kernels.targets.first_order import FirstOrder
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DATA_ROWS,
    DRIFT,
    GRADIENT,
    OBSERVED,
    PHI,
    POINT,
    RESIDUAL,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    TAIL,
    TERMS,
    WITH_CURVATURE,
    WITH_GRADIENT,
)
from pymc_sv.kernels.targets.multipliers import (
    CENTRE,
    CROSS,
    LAPLACE_ROWS,
    QUADRATIC,
    SPREAD,
    colour_scales,
    fit_laplace,
    whiten_scales,
)
from pymc_sv.kernels.targets.target import PathLaw, Returns


@inner
def _two_points(law: Any) -> None:
    """Fill w = lambda^(-1/2) at one sd to either side of the approximation's centre."""
    centre, spread, student = law.laplace[CENTRE], law.laplace[SPREAD], law.student
    for w, side in ((law.low, -1.0), (law.high, 1.0)):
        for t in range(w.size):
            w[t] = centre[t] + side * spread[t]
        if student:
            for t in range(w.size):
                w[t] *= math.sqrt(abs(w[t]))
        else:
            for t in range(w.size):
                w[t] = exp(-0.5 * w[t])


@inner
def _add_following(law: Any, data: Floats, theta: Floats, work: Floats) -> None:
    """Add to the gradient given lambda what comes of lambda's following the path.

    The centre c and the log spread change with the rows q and k, as the mode's equation says.
    """
    laplace, v = law.laplace, law.v
    qs, ks, centre, spread = laplace[QUADRATIC], laplace[CROSS], laplace[CENTRE], laplace[SPREAD]
    ws, logs, observed, tail = law.low, law.logs, data[OBSERVED], theta[TAIL]
    by_q, by_k, precision = law.high, law.by_cross, 1.0 / tail**2
    if law.student:
        for t in range(v.size):
            q, k, c, s, w = qs[t], ks[t], centre[t], spread[t], ws[t]
            rate, mode = tail - 2.0 + q, c * math.sqrt(c)
            in_log = 1.0 / 3.0 + 0.5 * ((rate * w - k) * w - tail - observed[t])
            in_x, gain = -3.0 * in_log / (c + s * v[t]), 1.0 / (2.0 * rate * mode - k)
            half_inverse, in_spread = 1.125 * (s / c) ** 2, 1.0 + in_x * s * v[t]
            by_k[t] = gain * (2.0 / 3.0 * (in_x * c + in_spread))
            by_k[t] -= gain * in_spread * half_inverse * 2.0 * rate * mode * mode
            by_q[t] = -mode * (by_k[t] + in_spread * half_inverse * mode)
    else:
        for t in range(v.size):
            by_q[t] = exp(-0.5 * centre[t])
        for t in range(v.size):
            q, k, s, w, mode = qs[t], ks[t], spread[t], ws[t], by_q[t]
            in_x = 0.5 * ((q * w - k) * w - observed[t] - 1.0) - precision * logs[t]
            in_bend = -0.5 * s * s * (1.0 + in_x * s * v[t])
            in_bend = in_bend if 2.0 * q * mode > k else 0.0
            in_centre = s * s * (in_x + in_bend * (0.125 * k - 0.5 * q * mode) * mode)
            by_k[t] = -mode * (0.5 * in_centre + 0.25 * in_bend)
            by_q[t] = 0.5 * mode * mode * (in_centre + in_bend)
    gradient, shock, phi = work[GRADIENT], work[SHOCK], theta[PHI]
    ratio = theta[RHO] / (theta[SIGMA] * (1.0 - theta[RHO] ** 2))
    for t in range(v.size):
        gradient[t] -= by_q[t] * qs[t] + 0.5 * by_k[t] * ks[t]
        by_k[t] *= ratio * shock[t] / ws[t]
    later = gradient[1:]
    for t in range(later.size):
        gradient[t] -= phi * by_k[t]
    for t in range(later.size):
        later[t] += by_k[t]


@inner
def _fill_pseudo_observations(law: Any, h: Floats, data: Floats, work: Floats) -> None:
    low, high = law.low, law.high
    for t in range(h.size):
        z = data[RESIDUAL, t] * exp(-0.5 * h[t])
        a, b = z * low[t], z * high[t]
        square, gap = 0.5 * (a * a + b * b), 0.25 * (a * a - b * b)
        work[POINT, t], work[SCORE, t] = h[t], 0.5 * (square - data[OBSERVED, t])
        work[CURVATURE, t], work[SHOCK, t] = 0.5 * square - gap * gap, 0.5 * (a + b)
        work[SHOCK_SLOPE, t] = 0.5 * (a - b) * gap - 0.25 * (a + b)


class GivenMixing(PathLaw):
    """The law of the path, its returns and v. The returns must not be given lambda."""

    has_knots = True
    student: int  # the law of lambda
    v: Vector  # (n,)
    plain: FirstOrder
    normal: ErrorLaw
    laplace: Matrix  # (LAPLACE_ROWS, n): the approximation that ties v to lambda
    given: Matrix  # (DATA_ROWS, n): the data given lambda
    low: Vector  # (n,), as are the rest: workspace
    high: Vector
    logs: Vector
    by_cross: Vector

    def __init__(self, student: int) -> None:
        self.student, self.plain, self.normal = student, FirstOrder(), Normal()
        self.solver = self.plain.solver

    def resize(self, n: int) -> None:
        """Make the arrays."""
        self.laplace, self.given = np.zeros((LAPLACE_ROWS, n)), np.zeros((DATA_ROWS, n))
        self.v, self.low, self.high, self.logs, self.by_cross = np.zeros((5, n))

    @compiled
    def fit(self, h: Vector, data: Matrix, theta: Vector, rho: float) -> None:
        """Approximate each lambda's conditional law."""
        explained, drift, phi, ratio = self.logs, theta[DRIFT], theta[PHI], rho / theta[SIGMA]
        for t in range(h.size - 1):
            explained[t] = ratio * (h[t + 1] - drift - phi * h[t])
        returns, leverage = (data[RESIDUAL], data[OBSERVED]), (explained, rho**2)
        fit_laplace(h, *returns, leverage, theta[TAIL], self.student != 0, self.laplace)

    @compiled
    def standardise(self, h: Vector, data: Matrix, theta: Vector, log_scales: Vector) -> None:
        """Make v that of log lambda."""
        self.fit(h, data, theta, theta[RHO])
        whiten_scales(self.laplace, self.student != 0, log_scales, self.v)

    @compiled
    def restore(self, h: Vector, data: Matrix, theta: Vector, log_scales: Vector) -> None:
        """Write the log lambda of v."""
        self.fit(h, data, theta, theta[RHO])
        colour_scales(self.laplace, self.student != 0, self.v, log_scales)

    @compiled
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Return log p(h, v, y | theta)."""
        data, logs, w, tail, terms = returns.data, self.logs, self.low, theta[TAIL], work[TERMS]
        observed, residual, divided = data[OBSERVED], data[RESIDUAL], self.given[RESIDUAL]
        copy_into(self.given[OBSERVED], observed)
        self.restore(h, data, theta, logs)
        for t in range(h.size):
            w[t] = exp(-0.5 * logs[t])
        for t in range(h.size):
            divided[t] = w[t] * residual[t]
        self.normal.with_first_order(h, self.given, theta, depth, work)
        if depth >= WITH_GRADIENT:
            _add_following(self, data, theta, work)
        spread = self.laplace[SPREAD]
        for t in range(h.size):
            terms[t] += log(spread[t]) - 0.5 * observed[t] * logs[t]
        if self.student:
            shape, rate = 0.5 * tail, 0.5 * student_spread(tail, self.student)
            constant = shape * log(rate) - math.lgamma(shape)
            for t in range(h.size):
                terms[t] += constant + (1.0 / 3.0 - shape) * logs[t] - rate * w[t] * w[t]
        else:
            constant, inverse = -log(tail), 1.0 / tail
            for t in range(h.size):
                terms[t] += constant - 0.5 * (logs[t] * inverse + 0.5 * tail) ** 2
        if depth >= WITH_CURVATURE:
            self.fit(h, data, theta, 0.0)
            _two_points(self)
            _fill_pseudo_observations(self, h, data, work)
        return sum_of(terms)

    @compiled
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
        """Factor an approximation in which a large return says less of its shock than a small."""
        shock, observed, known, tail = (
            pseudo[SHOCK],
            data[OBSERVED],
            self.given[OBSERVED],
            theta[TAIL],
        )
        student = self.student
        for t in range(h.size):
            square = shock[t] * shock[t]
            precision = 0.5 * (tail + 1.0) if student else 1.0 / tail**2 + 0.5 * square
            known[t] = observed[t] * (1.0 - 0.25 * square / precision)
        return self.plain.factorise(pseudo, z, theta, self.given, knots, h, factor)

    def innovations(self, h: Vector, z: Vector, theta: Vector, eta: Vector, rho: Vector) -> None:
        """Write those of the AR(1)."""
        self.plain.innovations(h, z, theta, eta, rho)
