"""Paths of r independent components, each an autoregression of order p, whose sum is h.

    x[t, i] = drift[i, t] + sum over j of slopes[i, j, t] x[t - 1 - j, i] + sd[i, t] eta[t, i].

Given the previous return's shock e, eta[t] ~ N(rho e, I - rho rho'). Loops run along time.

A *short* table, as distributions and filters have it, is (drift, sd, coefficients, rho) with
shapes (p + 1, r), (p + 1, r), (p + 1, r, p) and (r,). Its last row holds from time p on.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stack, Vector, inlined, inner, kernel
from pymc_sv.kernels.linalg.band import Banded
from pymc_sv.kernels.linalg.solver import ROOT, SHIFT
from pymc_sv.kernels.linalg.tridiagonal import Tridiagonal
from pymc_sv.kernels.records import Record, compiled, virtual
from pymc_sv.kernels.simd.arithmetic import copy_into, dot, sum_of, sum_of_logs
from pymc_sv.kernels.simd.elementary import log
from pymc_sv.kernels.simd.tracing import Real, Rows, Tile, intrinsic
from pymc_sv.kernels.targets.first_order import add_transitions, factorise, state_scale
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    GRADIENT,
    OBSERVED,
    POINT,
    PSEUDO_ROWS,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    TERMS,
    WITH_CURVATURE,
    WITH_GRADIENT,
    WORK_ROWS,
)
from pymc_sv.kernels.targets.target import PathLaw, Returns
from pymc_sv.kernels.targets.transitions import Dynamics, Transition

Tables = tuple[Floats, Floats, Floats, Floats]


@kernel
def run_recursion(tables: Tables, state_dependent: bool, noise: Floats) -> None:
    """Turn innovations of shape (n, r) into the path of a short table, in place."""
    drift, sd, coefficients, _ = tables
    for t in range(noise.shape[0]):
        k = min(t, coefficients.shape[2])
        for i in range(noise.shape[1]):
            scale = state_scale(noise[t - 1, i] - drift[0, i]) if state_dependent and t else 1.0
            noise[t, i] = drift[k, i] + sd[k, i] * scale * noise[t, i]
            for j in range(k):
                noise[t, i] += coefficients[k, i, j] * noise[t - 1 - j, i]


class Coefficients(Record):
    """A recursion's coefficients at every time."""

    drift: Matrix  # (r, n)
    sd: Matrix  # (r, n), with a sign
    slopes: Stack  # (r, p, n)
    rho: Vector  # (r,)
    log_auxiliary: float  # the log density of any auxiliary variables behind them

    def __init__(self, order: int, width: int = 1) -> None:
        self.order, self.rho = order, np.zeros(width)

    def resize(self, n: int) -> None:
        """Make the tables."""
        self.drift, self.sd = np.zeros((2, self.rho.size, n))
        self.slopes = np.zeros((self.rho.size, self.order, n))

    @virtual
    def update(self, h: Vector, z: Vector, theta: Vector) -> None:
        """Make them those of z; for a recursion that is not linear, its linearisation at h."""
        raise NotImplementedError


@inlined
def _spread(short: Floats, stride: int, order: int, out: Floats) -> None:
    last = short[order * stride]
    for t in range(out.size):
        out[t] = last
    for t in range(order):
        out[t] = short[t * stride]


class ShortTable(Coefficients):
    """Those of the short table that ends theta. It may have more first rows than its order."""

    heads: int

    def __init__(self, order: int, width: int = 1, heads: int | None = None) -> None:
        super().__init__(order, width)
        self.heads = order if heads is None else heads

    @compiled
    def update(self, h: Vector, z: Vector, theta: Vector) -> None:
        """Spread the table over time."""
        (r, p, n), k = self.slopes.shape, self.heads
        short, heads = theta[theta.size - (k + 1) * r * (p + 2) - r :], min(k, n)
        for i in range(r):
            _spread(short[i:], r, heads, self.drift[i])
            _spread(short[(k + 1) * r + i :], r, heads, self.sd[i])
            for j in range(p):
                _spread(short[2 * (k + 1) * r + i * p + j :], r * p, heads, self.slopes[i, j])
            self.rho[i] = theta[theta.size - r + i]


@inner
def _standardise(table: Coefficients, flat: Floats, x: Floats, eta: Floats) -> None:
    """Write a path and its innovations by component."""
    r, n = x.shape
    for i in range(r):
        own, out, drift, sd = x[i], eta[i], table.drift[i], table.sd[i]
        for t in range(n):
            own[t] = flat[t * r + i]
        for t in range(n):
            out[t] = own[t] - drift[t]
        for j in range(table.slopes.shape[1]):
            later, slope = out[j + 1 :], table.slopes[i, j, j + 1 :]
            for t in range(later.size):
                later[t] -= slope[t] * own[t]
        for t in range(n):
            out[t] /= sd[t]


@inner
def _add_squares(forms: Floats, offset: Floats, weight: Floats, r: int, band: Floats) -> None:
    """Add -weight[t] (form[t] . x - offset[t])^2 / 2 at each time t to a band.

    Row m of ``forms`` multiplies the element m places before the last of time t. A row whose last
    value is NaN is absent.
    """
    n = offset.size
    for a in range(len(forms)):
        if math.isnan(forms[a, n - 1]):
            continue
        first, place = a // r, r - 1 - a % r
        own, scale = forms[a, first:], weight[first:]
        for b in range(-1, a + 1):
            other, row = (offset[first:], SHIFT) if b < 0 else (forms[b, first:], ROOT + a - b)
            if b >= 0 and math.isnan(forms[b, n - 1]):
                continue
            out = band[row, place:]
            if r == 1:
                for t in range(own.size):
                    out[t] += scale[t] * own[t] * other[t]
            else:
                for t in range(own.size):
                    out[t * r] += scale[t] * own[t] * other[t]


@inlined
def _add_times(out: Floats, factor: float, row: Floats) -> None:
    """Add a multiple of a row to one that may be absent."""
    if math.isnan(out[-1]):
        out[:] = 0.0
    for t in range(out.size):
        out[t] += factor * row[t]


class Recursion(PathLaw):
    """The path of any coefficients. Its whole density stands in the first term."""

    table: Coefficients
    band: Banded
    by_component: Stack  # (2, r, n): the path, and its innovations or their pull
    summed: Matrix  # (WORK_ROWS, n): the work array of the returns
    forms: Stack  # (2, (p + 1) r + 1, n): one innovation's form and offset, and those of rho . eta

    def __init__(self, table: Coefficients) -> None:
        self.table, self.width = table, table.rho.size
        self.solver = self.band = Banded.of_width((table.order + 1) * self.width - 1)

    def resize(self, n: int) -> None:
        """Make the workspace."""
        if n <= (order := self.table.order):
            raise ValueError(f"A path of order {order} needs more than {n} time points.")
        self.table.resize(n)
        self.by_component, self.summed = np.zeros((2, self.width, n)), np.zeros((WORK_ROWS, n))
        self.forms = np.zeros((2, (order + 1) * self.width + 1, n))

    @compiled
    def innovations(self, h: Vector, z: Vector, theta: Vector, eta: Vector, rho: Vector) -> None:
        """Write the innovations."""
        table, own = self.table, self.by_component[1]
        table.update(h, z, theta)
        _standardise(table, h, self.by_component[0], own)
        for i in range(rho.size):
            rho[i], eta[eta.size - rho.size + i] = table.rho[i], 0.0
            for t in range(own.shape[1] - 1):
                eta[t * rho.size + i] = own[i, t + 1]

    @compiled
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Return the log density."""
        table, summed, observed = self.table, self.summed, returns.data[OBSERVED]
        x, eta, (r, n) = self.by_component[0], self.by_component[1], table.sd.shape
        table.update(h, z, theta)
        _standardise(table, h, x, eta)
        for i in range(1, r):
            _add_times(x[0], 1.0, x[i])
        returns.law.fill(x[0], returns.data, theta, depth, summed)
        total, rho = sum_of(summed[TERMS]) + table.log_auxiliary, table.rho
        free, shock, along = 1.0 - dot(rho, rho), summed[SHOCK], summed[GRADIENT, : n - 1]
        along[:] = 0.0
        for i in range(r):
            later, size, sd, share = eta[i, 1:], x[i], table.sd[i], rho[i]
            for t in range(n - 1):
                later[t] -= share * shock[t]
                along[t] += share * later[t] * observed[t]
            for t in range(n):
                size[t] = abs(sd[t])
            total -= 0.5 * dot(eta[i], eta[i]) + sum_of_logs(size)
        total -= 0.5 * (dot(along, along) / free + math.log(free) * sum_of(observed[:-1]))
        for i in range(r if depth >= WITH_GRADIENT else 0):
            pull, later, gradient, sd = eta[i], eta[i, 1:], x[i], table.sd[i]
            score, shock_slope, share = summed[SCORE], summed[SHOCK_SLOPE], rho[i] / free
            for t in range(n - 1):
                later[t] += share * along[t]
            for t in range(n):
                pull[t] /= sd[t]
                gradient[t] = score[t] - pull[t]
            for t in range(n - 1):
                gradient[t] += along[t] * shock_slope[t] * (1.0 / free)
            for j in range(table.slopes.shape[1]):
                later, slope = pull[j + 1 :], table.slopes[i, j, j + 1 :]
                for t in range(later.size):
                    gradient[t] += slope[t] * later[t]
            for t in range(n):
                work[GRADIENT, t * r + i] = gradient[t]
        # Other parts of a target add their terms here, so none may be left from the last call.
        work[TERMS][:] = 0.0
        work[TERMS, 0] = total
        for row in range(PSEUDO_ROWS if depth >= WITH_CURVATURE else 0):
            copy_into(work[row, :n], summed[row])
        return total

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
        """Assemble the band, a squared linear form at a time, and factor it."""
        table, form, combined = self.table, self.forms[0], self.forms[1]
        table.update(pseudo[POINT], z, theta)
        (r, order, n), rho, point = table.slopes.shape, table.rho, pseudo[POINT]
        free, weight = 1.0 - dot(rho, rho), self.summed[TERMS]
        slope, intercept = self.summed[SHOCK_SLOPE], self.summed[SHOCK]
        slope[0] = intercept[0] = 0.0
        for t in range(n - 1):
            slope[t + 1] = pseudo[SHOCK_SLOPE, t]
            intercept[t + 1] = pseudo[SHOCK, t] - slope[t + 1] * point[t]
        for row in range(len(factor)):
            factor[row][:] = 0.0
        combined[:, -1], weight[:] = math.nan, 1.0
        for i in range(r):
            form[:, -1], own, sd = math.nan, form[r - 1 - i], table.sd[i]
            for t in range(n):
                own[t] = 1.0 / sd[t]
            for j in range(order + 1):
                row = form[(j + 2) * r - 1 - i] if j < order else form[-1]
                values, sign = (table.slopes[i, j], -1.0) if j < order else (table.drift[i], 1.0)
                for t in range(n):
                    row[t] = sign * values[t] * own[t]
            if rho[i] != 0.0:
                _add_times(form[-1], rho[i], intercept)
                for m in range(r, 2 * r):
                    _add_times(form[m], -rho[i], slope)
                for m in range(len(form)):
                    if not math.isnan(form[m, -1]):
                        _add_times(combined[m], rho[i], form[m])
            _add_squares(form[:-1], form[-1], weight, r, factor)
        if free != 1.0:
            weight[0] = 0.0
            for t in range(n - 1):
                weight[t + 1] = data[OBSERVED, t] * (1.0 / free)
            _add_squares(combined[:-1], combined[-1], weight, r, factor)
        for t in range(n):
            weight[t] = max(pseudo[CURVATURE, t], 0.0)
        form[:r] = 1.0
        _add_squares(form[:r], point[:n], weight, r, factor)
        for i in range(r):
            for t in range(n):
                factor[SHIFT, t * r + i] += pseudo[SCORE, t]
        return self.band.factorise(factor)


class VaryingFirstOrder(Recursion):
    """One component of first order, which keeps each time's own term and has knots."""

    def __init__(self, table: Coefficients, has_knots: bool) -> None:
        self.table, self.has_knots, self.solver = table, has_knots, Tridiagonal()

    @staticmethod
    def dynamics(table: Rows) -> Dynamics:
        """Trace the transitions of the arrays drift, sd, slopes and rho."""
        drift, sd, slopes, rho = table

        def transition(at: Tile, h: Real) -> Transition:
            slope, own = slopes[0, 0, at + 1], (at + 1).inside(sd[0, at + 1], 1.0)
            return Transition(slope * h + drift[0, at + 1], slope, own, log(intrinsic("fabs", own)))

        return Dynamics(drift[0, 0], intrinsic("fabs", sd[0, 0]), rho[0], transition)

    @compiled
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Return the log density."""
        table = self.table
        table.update(h, z, theta)
        returns.law.fill(h, returns.data, theta, depth, work)
        arrays = table.drift, table.sd, table.slopes, table.rho
        return add_transitions(self, h, returns.data, arrays, depth, work) + table.log_auxiliary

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
        """Factor the approximation."""
        table = self.table
        table.update(pseudo[POINT], z, theta)
        arrays = table.drift, table.sd, table.slopes, table.rho
        return factorise(self, pseudo, data, arrays, (knots, h), factor)


class Linearised(PathLaw):
    """A path of another density, which a recursion approximates."""

    linearised: Recursion

    def __init__(self, linearised: Recursion) -> None:
        self.linearised, self.solver = linearised, linearised.solver

    def resize(self, n: int) -> None:
        """Resize the recursion."""
        self.linearised.resize(n)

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
        """Factor the recursion."""
        return self.linearised.factorise(pseudo, z, theta, data, knots, h, factor)
