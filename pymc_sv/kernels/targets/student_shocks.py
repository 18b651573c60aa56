"""A linear path with Student-t shocks, as a Gaussian one given a variance multiplier per step.

The log of a multiplier's inverse is a piecewise linear function of a nearly normal v, through
quantiles of its prior. v is what stays while the parameters move, so the multipliers follow the
degrees of freedom. Any rising knots would be exact, so the quantiles are read from a table.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Vector
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into, sum_of
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.targets.layout import EXTRAS
from pymc_sv.kernels.targets.recursion import Coefficients

_NODES = np.arange(-6.0, 6.1, 0.5)
# The table's rows are at even steps of log nu.
_LEAST_LOG, _STEP, _ROWS = -2.0, 0.04, 250


@cache
def _quantiles() -> Floats:
    """Return each row's log inverse multipliers, times the root of nu."""
    nu = np.exp(_LEAST_LOG + _STEP * np.arange(_ROWS))[:, None]
    return np.log(special.gammaincinv(nu / 2, special.ndtr(_NODES)) * 2 / nu) * np.sqrt(nu)


class GivenMultipliers(Coefficients):
    """The coefficients given v. The degrees of freedom follow the scalars in theta."""

    plain: Coefficients  # those under normal shocks, which the rows before ``first`` have
    first: int
    quantiles: Matrix
    nodes: Vector  # the log inverse multiplier at each node; the outer cells go on without end
    log_widths: Vector
    cells: Integers  # (n - first,), as are the next two: v, as a cell and a share of it
    within: Vector
    sizes: Vector  # the multipliers' roots
    nu: float  # that of the sizes; NaN if they are stale

    def __init__(self, plain: Coefficients, first: int) -> None:
        super().__init__(plain.order)
        self.plain, self.first, self.quantiles = plain, first, _quantiles()
        self.nodes, self.log_widths = np.zeros(_NODES.size), np.zeros(_NODES.size - 1)

    def resize(self, n: int) -> None:
        """Make the arrays."""
        plain, self.nu = self.plain, math.nan
        plain.resize(n)
        self.drift, self.slopes, self.rho = plain.drift, plain.slopes, plain.rho
        self.sd, self.cells = plain.sd.copy(), np.full(n - self.first, _NODES.size // 2)
        self.within, self.sizes = np.zeros((2, n - self.first))

    @compiled
    def find_nodes(self, nu: float) -> None:
        """Interpolate in the table."""
        place = (math.log(nu) - _LEAST_LOG) / _STEP
        place = min(place, _ROWS - 1.001) if place > 0.0 else 0.0
        row, nodes = int(place), self.nodes
        low, high = self.quantiles[row], self.quantiles[row + 1]
        for i in range(nodes.size):
            nodes[i] = (low[i] + (place - row) * (high[i] - low[i])) / math.sqrt(nu)
        for i in range(nodes.size - 1):
            self.log_widths[i] = log(nodes[i + 1] - nodes[i])

    @compiled
    def update(self, h: Vector, z: Vector, theta: Vector) -> None:
        """Scale the shocks."""
        nu, sizes, nodes = theta[EXTRAS], self.sizes, self.nodes
        self.plain.update(h, z, theta)
        if nu != self.nu:
            self.find_nodes(nu)
            total, cells, within, log_widths = 0.0, self.cells, self.within, self.log_widths
            for t in range(sizes.size):
                cell = cells[t]
                sizes[t] = nodes[cell] + within[t] * (nodes[cell + 1] - nodes[cell])
                total += log_widths[cell]
            shape, inverses, logs = 0.5 * nu, self.sd[0, self.first :], sum_of(sizes)
            for t in range(sizes.size):
                sizes[t] = exp(-0.5 * sizes[t])
                inverses[t] = 1.0 / (sizes[t] * sizes[t])
            total += sizes.size * (shape * math.log(shape) - math.lgamma(shape))
            self.log_auxiliary, self.nu = total + shape * (logs - sum_of(inverses)), nu
        copy_into(self.sd[0], self.plain.sd[0])
        later = self.sd[0, self.first :]
        for t in range(sizes.size):
            later[t] *= sizes[t]

    @compiled
    def place(self, nu: float, inverses: Vector) -> None:
        """Make v that of the multipliers' inverses."""
        self.find_nodes(nu)
        nodes, within, self.nu = self.nodes, self.within, math.nan
        for t in range(within.size):
            within[t] = log(inverses[t])
        for t in range(within.size):
            cell = 0
            for i in range(1, nodes.size - 1):
                cell += nodes[i] < within[t]
            self.cells[t] = cell
            within[t] = (within[t] - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
