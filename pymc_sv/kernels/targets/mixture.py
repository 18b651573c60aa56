"""The normal mixture for log eps^2, bivariate under leverage (Omori et al., 2007, section 2).

Given component j and x = log y^2 - h - m[j],

    x ~ N(0, v[j]),    eps is taken as sign(y) exp(m[j] / 2 + v[j] / 8) (1 + x / 2),

which makes the model linear and Gaussian in h.

Let f be the true density and g the mixture's. Drawing the indicators s from g(s | h, theta)
extends the true posterior to g(s, h, theta) f / g. Any move that is reversible under g given s is
then exact if it is accepted on the change in the weight f / g, in which s does not appear.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Matrix, Stream, Vector, at_run_time, inner
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.elementary import exp, log, small_power_of_two, sqrt
from pymc_sv.kernels.simd.tracing import (
    WIDTH,
    Cell,
    Real,
    Rows,
    Tile,
    count,
    intrinsic,
    tiles,
    traced,
    when,
    where,
)
from pymc_sv.kernels.simd.variates import reserve, uniform_at
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DRIFT,
    OBSERVED,
    PHI,
    POINT,
    PSEUDO_ROWS,
    RESIDUAL,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
    TERMS,
    VALUE,
    WORK_ROWS,
)
from pymc_sv.kernels.targets.target import Approximation, Target
from pymc_sv.kernels.targets.transitions import (
    Expansion,
    constant_dynamics,
    log_density,
    start_term,
)

# Weight, mean and variance: Kim, Shephard and Chib (1998), and Omori et al. (2007, Table 1).
_COMPONENTS = {
    7: [
        (0.04395, 1.50746, 0.16735),
        (0.24566, 0.52478, 0.34023),
        (0.34001, -0.65098, 0.64009),
        (0.25750, -2.35859, 1.26261),
        (0.10556, -5.24321, 2.61369),
        (0.00002, -9.83726, 5.17950),
        (0.00730, -11.40039, 5.79596),
    ],
    10: [
        (0.00609, 1.92677, 0.11265),
        (0.04775, 1.34744, 0.17788),
        (0.13057, 0.73504, 0.26768),
        (0.20674, 0.02266, 0.40611),
        (0.22715, -0.85173, 0.62699),
        (0.18842, -1.97278, 0.98583),
        (0.12047, -3.46788, 1.57469),
        (0.05591, -5.55246, 2.54498),
        (0.01575, -8.68384, 4.16591),
        (0.00115, -14.65000, 7.33342),
    ],
}
LOG_HEIGHT, MEAN, INVERSE_VARIANCE, SIZE = range(4)
_BITS = 1 / math.log(2)
# log y^2 is raised to this far below the reference path, where the mixture still fits.
_FLOOR = -12.0


def component_table(count: int) -> Floats:
    """Return the rows LOG_HEIGHT, MEAN, INVERSE_VARIANCE and SIZE, a column per component."""
    weight, mean, variance = np.array(_COMPONENTS[count]).T
    size = np.exp(mean / 2 + variance / 8)
    return np.array([np.log(weight / np.sqrt(variance)), mean, 1 / variance, size])


def _add_up(noise: Real, table: Rows, scratch: Rows, leverage: tuple[Real, Real] | None) -> Real:
    """Return the components' total density, and write each partial sum to ``scratch``.

    ``leverage`` has the innovation and its loading on eps, in units whose squares are bits.
    """
    total = Cell(0.0)
    for j in count(table.shape[1]):
        x = noise - table[MEAN, j]
        power = _BITS * table[LOG_HEIGHT, j] - 0.5 * _BITS * table[INVERSE_VARIANCE, j] * x * x
        if leverage:
            residual = leverage[0] - leverage[1] * (table[SIZE, j] + 0.5 * table[SIZE, j] * x)
            power -= residual * residual
        scratch[j, Tile(0)] = total.value = total.value + small_power_of_two(power)
    return total.value


def _choose(level: Real, table: Rows, scratch: Rows) -> list[Real]:
    """Return the mean, inverse variance and size of the component whose sum passes a level."""
    chosen = {row: Cell(table[row, 0]) for row in (MEAN, INVERSE_VARIANCE, SIZE)}
    for j in count(table.shape[1] - 1):
        is_later = scratch[j, Tile(0)] < level
        for row, cell in chosen.items():
            cell.value = where(is_later, table[row, j + 1], cell.value)
    return [cell.value for cell in chosen.values()]


@traced
def _terms(
    counter: Real, given: list[Rows], draw: Real, scratch: Rows, terms: Rows, pseudo: Rows
) -> Real:
    h, log_squares, data, theta, table = given
    drift, phi, sigma, rho = theta[DRIFT], theta[PHI], theta[SIGMA], theta[RHO]
    narrowing, in_gap, total = 1.0 - rho * rho, -0.5 / (sigma * sigma), Cell(0.0)
    log_sigma, log_narrowing, with_return = log(sigma), 0.5 * log(narrowing), in_gap / narrowing
    for at in tiles(h.size):
        observed, sign = data[OBSERVED, at], intrinsic("copysign", 1.0, data[RESIDUAL, at])
        noise, loading, summed = (
            log_squares[at] - h[at],
            (at + 1).inside(sigma * rho * sign),
            Cell(0.0),
        )
        innovation = (at + 1).inside(h[at + 1] - drift - phi * h[at])
        with when(rho == 0.0):
            summed.value = _add_up(noise, table, scratch, None)
        with when(rho != 0.0):
            known, unit = (sqrt(-_BITS * with_return) * x for x in (innovation, loading))
            summed.value = _add_up(noise, table, scratch, (known, unit))
        own = where((observed != 0.0) & (rho != 0.0), 0.0, in_gap * innovation * innovation)
        term = own + where(observed != 0.0, log(summed.value), 0.0)
        terms[at] = term = term - (at + 1).inside(log_sigma + observed * log_narrowing)
        total.value += at.inside(term)
        with when(draw != 0):
            level = uniform_at(counter, at.times) * summed.value
            mean, precision, size = _choose(level, table, scratch)
            pseudo[POINT, at], pseudo[SCORE, at] = log_squares[at] - mean, 0.0
            pseudo[CURVATURE, at], shock = precision * observed, size * sign * observed
            pseudo[SHOCK, at], pseudo[SHOCK_SLOPE, at] = shock, -0.5 * shock
    terms[0] += (start := start_term(h[0], theta[START_MEAN], theta[START_SD]))
    return total.value.reduce() + start


@traced
def _linear_density(h: Rows, pseudo: Rows, data: Rows, theta: Rows, work: Rows) -> Real:
    def returns(at: Tile) -> Expansion:
        distance, slope = h[at] - pseudo[POINT, at], pseudo[SHOCK_SLOPE, at]
        term = distance * (pseudo[SCORE, at] - 0.5 * pseudo[CURVATURE, at] * distance)
        return Expansion(term, pseudo[SHOCK, at] + slope * distance)

    return log_density(returns, constant_dynamics(theta), h, data, None, work)


class Mixture(Approximation):
    """The mixture density of the present returns."""

    is_exact: bool  # whether moves are accepted on the weight
    table: Matrix  # (4, components)
    floor: Vector  # (n,), as are the next three
    log_squares: Vector
    weights: Vector  # log f / g at the present state, term by term
    trial_weights: Vector  # and at the last one weighed
    log_weight: float  # the total of the first
    pseudo: Matrix  # (PSEUDO_ROWS, n): the linear Gaussian model that the indicators give
    work: Matrix
    partial_sums: Matrix  # (components, WIDTH)

    def __init__(self, reference: Floats, components: int, is_exact: bool) -> None:
        n, self.is_exact = reference.size, is_exact
        self.table, self.floor = component_table(components), reference + _FLOOR
        self.log_squares, self.weights, self.trial_weights = np.zeros((3, n))
        self.pseudo, self.work = np.zeros((PSEUDO_ROWS, n)), np.zeros((WORK_ROWS, n))
        self.partial_sums = np.zeros((components, WIDTH))

    @compiled
    def evaluate(self, h: Vector, data: Matrix, theta: Vector, draws: bool, counter: int) -> float:
        """Return log g, with its terms in ``trial_weights``. It ``draws`` indicators if asked."""
        given = h, self.log_squares, data, theta, self.table
        return _terms(counter, given, draws, self.partial_sums, self.trial_weights, self.pseudo)

    @compiled
    def linear_density(self, h: Vector, data: Matrix, theta: Vector) -> float:
        """Return the log density given the indicators, up to a constant of theirs."""
        return _linear_density(h, self.pseudo, data, theta, self.work)

    @compiled
    def weigh(
        self, target: Target, h: Vector, z: Vector, theta: Vector, draws: bool, counter: int
    ) -> float:
        """Return log f / g, with its terms in ``trial_weights``."""
        approximate = self.evaluate(h, target.returns.data, theta, draws, counter)
        exact = target.log_density(h, z, theta, VALUE, self.work)
        terms, weights = self.work[TERMS], self.trial_weights
        for t in range(h.size):
            weights[t] = terms[t] - weights[t]
        return exact - approximate

    @compiled
    def draw_indicators(
        self, stream: Stream, target: Target, h: Vector, z: Vector, theta: Vector
    ) -> None:
        """Draw them given a state, and weigh that state."""
        if target.returns.varies:
            target.returns.sync(z, h)
        residual, out, floor = target.returns.data[RESIDUAL], self.log_squares, self.floor
        for t in range(out.size):
            out[t] = max(log(residual[t] * residual[t]), floor[t])
        self.log_weight = self.weigh(
            target, h, z, theta, True, at_run_time(reserve(stream, h.size))
        )
        copy_into(self.weights, self.trial_weights)

    @compiled
    def approximate(
        self, target: Target, h: Vector, z: Vector, theta: Vector, work: Matrix
    ) -> float:
        """Return the approximate model's log density, with the indicators summed out."""
        # The exact density goes first only to leave its shocks for the relaxed proposal.
        target.log_density(h, z, theta, VALUE, work)
        return self.evaluate(h, target.returns.data, theta, False, 0) + target.log_prior(theta)


class LinearisedMixture(Mixture):
    """A mixture for log eps^2 alone, with the transitions linearised at the filtered means.

    That is the filter of Artigas and Tsay (2004). It depends on the indicators and the parameters
    but not on the path, so the weight f / g still makes a path update exact.
    """

    plain: Vector  # theta without leverage

    def __init__(self, reference: Floats, components: int, theta: Floats) -> None:
        super().__init__(reference, components, is_exact=True)
        self.plain = theta.copy()

    @compiled
    def evaluate(self, h: Vector, data: Matrix, theta: Vector, draws: bool, counter: int) -> float:
        """Swap the transitions without leverage for the linearised ones."""
        plain, weights, terms = self.plain, self.trial_weights, self.work[TERMS]
        copy_into(plain, theta)
        plain[RHO] = 0.0
        given = h, self.log_squares, data, plain, self.table
        total = _terms(counter, given, draws, self.partial_sums, weights, self.pseudo)
        if draws:
            _linearise_at_filtered_means(data, theta, self.pseudo)
        for sign, parameters in ((-1.0, plain), (1.0, theta)):
            total += sign * self.linear_density(h, data, parameters)
            for t in range(h.size):
                weights[t] += sign * terms[t]
        return total


@inner
def _linearise_at_filtered_means(data: Floats, theta: Floats, pseudo: Floats) -> None:
    mean, variance = theta[START_MEAN], theta[START_SD] ** 2
    for t in range(pseudo.shape[1]):
        variance /= 1.0 + pseudo[CURVATURE, t] * variance
        mean += variance * pseudo[CURVATURE, t] * (pseudo[POINT, t] - mean)
        shock, leverage = (
            data[RESIDUAL, t] * exp(-0.5 * mean),
            theta[SIGMA] * theta[RHO] * data[OBSERVED, t],
        )
        pseudo[SHOCK, t], pseudo[SHOCK_SLOPE, t] = (
            shock * (1.0 - 0.5 * (pseudo[POINT, t] - mean)),
            -0.5 * shock,
        )
        mean = theta[DRIFT] + theta[PHI] * mean + leverage * shock
        variance = (
            (theta[PHI] - 0.5 * leverage * shock) ** 2 * variance + theta[SIGMA] ** 2 - leverage**2
        )
