"""A panel: k Gaussian AR(1) paths, their returns and their parameters.

Arrays have the series first and time last, so that one series' whole sweep runs in cache. A *local*
coordinate of z enters one series' theta alone, and no term of the prior joins two series' local
coordinates. The other coordinates are *shared*.

The moves of one path see a series as an ordinary target, whose z is a number: that of one of the
*candidates* for its theta.
"""

import math

from pymc_sv.kernels.jit import IntegerMatrix, Integers, Matrix, Stack, Vector
from pymc_sv.kernels.records import compiled, hook
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.targets.layout import LOG_PRIOR, MEAN, OBSERVED, RESIDUAL, RETURN
from pymc_sv.kernels.targets.mixing import GivenMixing
from pymc_sv.kernels.targets.target import Posterior, Returns, State, Target


class PanelState(State):
    """The state of a panel, whose own ``h`` is empty and whose own ``theta`` is zero."""

    paths: Matrix  # (k, n)
    thetas: Matrix  # (k, columns)
    scales: Matrix = None  # type: ignore[assignment]  # (k, n): log lambda, if it is kept


class SeriesReturns(Returns):
    """One series' returns, whose constant mean is that of a candidate."""

    varies = True
    candidates: Matrix

    @compiled
    def sync(self, z: Vector, h: Vector) -> None:
        """Subtract the mean."""
        mean = self.candidates[int(z[0]), MEAN]
        if mean != self.mean[0]:
            residual, observed, y = self.data[RESIDUAL], self.data[OBSERVED], self.y
            self.mean[0] = mean
            for t in range(y.size):
                residual[t] = (y[t] - mean) * observed[t]


class Series(Target):
    """One series' target."""

    own: SeriesReturns

    @compiled
    def fill_theta(self, z: Vector, theta: Vector) -> None:
        """Look the candidate up."""
        copy_into(theta, self.own.candidates[int(z[0])])


class Panel(Posterior):
    """The series' data, and how z is divided among them."""

    data: Stack  # (k, rows, n)
    local: IntegerMatrix  # (k, s): positions in z. Series with fewer have spare ones, at the end
    shared: Integers
    spare: int  # their number. They are standard normal
    owners: Integers  # the series of each summand of the prior, then of each spare; or -1
    given: Vector  # the value of `parameters`: each series' theta, then the summands
    censored: Integers  # the times of the censored returns, series by series
    starts: Integers  # (k + 1,): where each series' own begin
    lower: Vector
    upper: Vector
    mixing: GivenMixing | None  # the series' path law, if their errors keep lambda
    v: Matrix | None  # (k, n): its standardised mixing variables
    series: Series  # the one selected, and its state
    one: State

    @hook
    def fill_theta(self, z: Vector, theta: Vector) -> None:
        """Leave it: each series has its own."""

    @compiled
    def fill_thetas(self, z: Vector, thetas: Matrix) -> float:
        """Write each series' theta, with its own prior; return the rest of the log prior."""
        self.parameters.fill(z, self.given)
        for i in range(len(thetas)):
            copy_into(thetas[i], self.given[i * (MEAN + 1) : (i + 1) * (MEAN + 1)])
        summands, rest = self.given[thetas.size :], 0.0
        for j, owner in enumerate(self.owners):
            term = (
                summands[j] if j < summands.size else -0.5 * z[z.size - self.owners.size + j] ** 2
            )
            if owner < 0:
                rest += term
            else:
                thetas[owner, LOG_PRIOR] += term
        return rest

    @compiled
    def select(self, i: int, candidates: Matrix, h: Vector) -> None:
        """Make ``series`` and ``one`` those of series i, at its first candidate."""
        returns, one, first, last = self.series.own, self.one, self.starts[i], self.starts[i + 1]
        returns.data, returns.y, returns.candidates = self.data[i], self.data[i, RETURN], candidates
        returns.censored = self.censored[first:last]
        returns.lower, returns.upper = self.lower[first:last], self.upper[first:last]
        if self.mixing:
            self.mixing.v = self.v[i]  # type: ignore[index]
        one.h, one.z[0], returns.mean[0] = h, 0.0, math.nan
        copy_into(one.theta, candidates[0])
        returns.sync(one.z, h)
