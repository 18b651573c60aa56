"""The factors' law at every time, in information form, and one series' view of it.

    y[i, t] = mean[i] + L[i] f[t] + N(0, exp h[i, t] + floor[i]),    f[j, t] ~ N(0, exp g[j, t]).

Given the other series, series i is N(mean + L[i] M[t], s[t] + exp h[i, t]), where M and s come
from the factors' law without it. That is a panel's series with added noise. So is a factor, whose
noise is the variance of what the series say of it. Taking a series out is a subtraction, which the
floors keep accurate when it nearly is a factor. Each operation is on a tile of times.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Matrix, Stack, Vector
from pymc_sv.kernels.records import Record, compiled, specialised, virtual
from pymc_sv.kernels.simd.arithmetic import LogSum
from pymc_sv.kernels.simd.elementary import exp, sqrt
from pymc_sv.kernels.simd.tracing import WIDTH, Cell, Real, Rows, Tile, count, tiles, traced, where
from pymc_sv.kernels.targets.layout import NOISE, OBSERVED, RETURN
from pymc_sv.kernels.targets.panel import Panel, PanelState

# view: a series' returns less the factors' prediction, and their variance but for exp h.
ERROR, VARIANCE = range(2)
# Below this share of a factor's own precision, the series say nothing of it that rounding keeps.
_SILENT = 1e-12
# Unrolled code grows with the cube of the rank, and so does the time to compile it.
_MOST_UNROLLED = 6


def _downwards(end: Real) -> Iterator[Real]:
    return (end - 1 - i for i in count(end))


class _Tiles:
    """Tiles of an array at some times. A known few stay in registers once they are touched."""

    def __init__(self, array: Rows, at: Tile, rank: Real) -> None:
        self._array, self._at, self._is_kept = array, at, isinstance(rank, int)
        self._kept: dict[Any, Real] = {}

    def __getitem__(self, index: Any) -> Real:
        place = (*(index if isinstance(index, tuple) else [index]), self._at)
        return self._kept[index] if self._is_kept and index in self._kept else self._array[place]

    def __setitem__(self, index: Any, value: Real) -> None:
        self._array[(*(index if isinstance(index, tuple) else [index]), self._at)] = value
        if self._is_kept:
            self._kept[index] = value


def _forward(rank: Real, root: _Tiles, given: Callable[[Real], Real], x: _Tiles) -> Real:
    """Solve root x = given, and return the squared length of x."""
    squares = Cell(0.0)
    for a in count(rank):
        rest = Cell(given(a))
        for b in count(a):
            rest.value -= root[a, b] * x[b]
        x[a] = value = rest.value * root[a, a]
        squares.value += value * value
    return squares.value


def _backward(rank: Real, root: _Tiles, x: _Tiles) -> None:
    """Multiply x by the inverse of the root's transpose."""
    for a in _downwards(rank):
        rest = Cell(x[a])
        for i in count(rank - 1 - a):
            rest.value -= root[a + 1 + i, a] * x[a + 1 + i]
        x[a] = rest.value * root[a, a]


@traced
def _add_series(law: Any, sums: list[Rows], row: Rows, series: list[Rows], sign: Real) -> None:
    (information, linear), (y, observed, mean, h, floor) = sums, series
    for at in tiles(h.size):
        weight, deviation = sign * observed[at] / (exp(h[at]) + floor), y[at] - mean
        for a in count(law.unrolled or row.size):
            linear[a, at] += (own := weight * row[a]) * deviation
            for b in count(a + 1):
                information[a, b, at] += own * row[b]


@traced
def _decompose(law: Any, given: list[Rows], roots: Rows, centres: Rows) -> Real:
    (information, linear, precisions, pulls), logs, squares = given, LogSum(), Cell(0.0)
    rank = law.unrolled or roots.shape[0]
    for at in tiles(linear.shape[1]):
        root, centre = _Tiles(roots, at, rank), _Tiles(centres, at, rank)
        for a in count(rank):
            diagonal = Cell(information[a, a, at] + at.inside(precisions[a, at], 1.0))
            for b in count(a):
                rest = Cell(information[a, b, at])
                for c in count(b):
                    rest.value -= root[a, c] * root[b, c]
                root[a, b] = value = rest.value * root[b, b]
                diagonal.value -= value * value
            root[a, a] = inverse = 1.0 / sqrt(diagonal.value)
            logs.add(inverse)
        pull = _forward(rank, root, lambda a: linear[a, at] + pulls[a, at], centre)  # noqa: B023
        squares.value += pull
        _backward(rank, root, centre)
    return logs.total() + 0.5 * squares.value.reduce()


@traced
def _solve_backward(root: Rows, x: Rows) -> None:
    for at in tiles(x.shape[1]):
        _backward(rank := root.shape[0], _Tiles(root, at, rank), _Tiles(x, at, rank))


@traced
def _view_factor(law: list[Rows], j: Real, gains: Rows, data: Rows) -> None:
    (root, centre, precisions), rank = law, gains.shape[0]
    for at in tiles(data.shape[1]):
        unit = lambda a: where(j == a, 1.0, 0.0)  # noqa: E731
        whole = 1.0 / _forward(rank, _Tiles(root, at, rank), unit, _Tiles(gains, Tile(0), rank))
        informs = (precision := whole - precisions[j, at]) > _SILENT * precisions[j, at]
        data[NOISE, at] = noise = where(informs, 1.0 / precision, 1.0)
        data[OBSERVED, at], data[RETURN, at] = (
            where(informs, 1.0, 0.0),
            centre[j, at] * whole * noise,
        )


@traced
def _sum_scores(
    law: Any, given: list[Rows], row: Rows, series: list[Rows], out: list[Rows]
) -> Real:
    (roots, centre, workspace, sums), (y, observed, mean, h, floor) = given, series
    (view, system), size, own = out, law.unrolled or row.size, Tile(0)
    logs, squares = LogSum(), Cell(0.0)
    for a in count(size + 1):
        for b in count(size):
            sums[a, b, own] = 0.0
    for at in tiles(h.size):
        root, gains = _Tiles(roots, at, size), _Tiles(workspace, own, size)
        view[VARIANCE, at] = variance = _forward(size, root, lambda a: row[a], gains) + floor
        _backward(size, root, gains)
        error = Cell(y[at])
        for a in count(size):
            error.value -= row[a] * centre[a, at]
        view[ERROR, at], deviation = error.value, error.value - mean
        logs.add(weight := where(observed[at] != 0.0, 1.0 / (variance + exp(h[at])), 1.0))
        weight *= observed[at]
        squares.value += (pull := deviation * weight) * deviation
        for a in count(size):
            of_mean, of_variance = centre[a, at] * weight, 2.0 * weight * weight * gains[a]
            sums[size, a, own] += centre[a, at] * pull + gains[a] * (pull * pull - weight)
            for b in count(a + 1):
                sums[a, b, own] = of_variance * gains[b] + (
                    of_mean * centre[b, at] + sums[a, b, own]
                )
    for a in count(size + 1):
        for b in count(size):
            system[a, b] = sums[a, b, own].reduce()
    return 0.5 * (logs.total() - squares.value.reduce())


class FactorLaw(Record):
    """The law of r factors given m series, at n times."""

    unrolled = 0
    y: Matrix  # (m, n): the returns less any mean shocks, with zero in the gaps
    observed: Matrix
    floors: Vector  # (m,)
    information: Stack  # (r, r, n): the lower triangle of the sum of L[i]' L[i] / variance
    linear: Matrix  # (r, n): the sum of L[i]' (y[i] - mean[i]) / variance
    precisions: Matrix  # (r, n): the factors' own
    pulls: Matrix  # (r, n): those times the factors' own means
    root: Stack  # (r, r, n): the Cholesky factor of the whole precision, its diagonal inverted
    centre: Matrix  # (r, n): the mean
    gains: Matrix  # (r, WIDTH), and (r + 1, r, WIDTH): the workspace
    sums: Stack

    def __init__(self, y: Floats, floors: Floats, factors: int) -> None:
        y, self.floors = np.array(y, float, order="C"), np.array(floors, float)
        self.observed, self.y = (~np.isnan(y)).astype(float), np.nan_to_num(y)
        n, self.returns = y.shape[1], self.y
        self.information, self.root = np.zeros((2, factors, factors, n))
        self.linear, self.precisions, self.pulls, self.centre = np.zeros((4, factors, n))
        self.gains, self.sums = np.zeros((factors, WIDTH)), np.zeros((factors + 1, factors, WIDTH))

    @classmethod
    def of_rank(cls, y: Floats, floors: Floats, factors: int) -> "FactorLaw":
        """Return a law whose loops over a few factors are unrolled."""
        return (cls.of(factors) if factors <= _MOST_UNROLLED else cls)(y, floors, factors)

    def rebuild(
        self, loadings: Floats, means: Floats, h: Floats, shifts: Floats | None = None
    ) -> None:
        """Put in every series. The factors are the last rows of ``h``, and of any mean shocks."""
        np.exp(-h[len(loadings) :], out=self.precisions)
        if shifts is not None:
            self.y = np.ascontiguousarray(self.returns - shifts[: len(loadings)])
            self.pulls[:] = self.precisions * shifts[len(loadings) :]
        self.information[:], self.linear[:] = 0.0, 0.0
        self.add_all(*(np.require(x, float, ["C", "W"]) for x in (loadings, means, h)))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw the factors."""
        self.decompose()
        self.colour(noise := rng.standard_normal(self.centre.shape))
        return self.centre + noise

    @specialised
    def add(self, i: int, row: Vector, mean: float, h: Vector, sign: float) -> None:
        """Put a series in, or with a sign of -1 take it out."""
        series = self.y[i], self.observed[i], mean, h, self.floors[i]
        _add_series(self, (self.information, self.linear), row, series, sign)

    @compiled
    def add_all(self, loadings: Matrix, means: Vector, h: Matrix) -> None:
        """Put them all in."""
        if loadings.shape != (len(self.y), len(self.root)) or h.shape[1] != self.y.shape[1]:
            raise ValueError("The loadings and the paths do not have the shape of the returns.")
        for i in range(len(loadings)):
            self.add(i, loadings[i], means[i], h[i], 1.0)

    @specialised
    def decompose(self) -> float:
        """Bring the root and the centre up to date; return the factors' share of the likelihood."""
        given = self.information, self.linear, self.precisions, self.pulls
        return _decompose(self, given, self.root, self.centre)

    @compiled
    def colour(self, noise: Matrix) -> None:
        """Give standard normals the factors' covariance, in place."""
        _solve_backward(self.root, noise)

    @compiled
    def view_factor(self, j: int, data: Matrix) -> None:
        """Write what the series say of a factor, as the data of a panel's series."""
        _view_factor((self.root, self.centre, self.precisions), j, self.gains, data)

    @specialised
    def score(
        self, i: int, row: Vector, mean: float, h: Vector, view: Matrix, system: Matrix
    ) -> float:
        """Return the log likelihood of the loadings of a series that is out, and write its view.

        ``system`` gets their information, and their gradient in its last row.
        """
        series = self.y[i], self.observed[i], mean, h, self.floors[i]
        given = self.root, self.centre, self.gains, self.sums
        return _sum_scores(self, given, row, series, (view, system))

    @compiled
    def mix_pair(self, j: int, k: int, mixing: Matrix) -> None:
        """Follow a change of the loadings' columns j and k to those columns times ``mixing``."""
        information, linear = self.information, self.linear
        a, b, c, d = mixing[0, 0], mixing[0, 1], mixing[1, 0], mixing[1, 1]
        for other in range(len(linear) + 1):
            if other == len(linear):
                x, y = linear[j], linear[k]
            elif other != j and other != k:
                x = information[max(j, other), min(j, other)]
                y = information[max(k, other), min(k, other)]
            else:
                continue
            for t in range(x.size):
                x[t], y[t] = a * x[t] + c * y[t], b * x[t] + d * y[t]
        jj, jk, kk = information[j, j], information[max(j, k), min(j, k)], information[k, k]
        for t in range(jj.size):
            p, q, r = jj[t], jk[t], kk[t]
            jj[t] = a * a * p + 2.0 * a * c * q + c * c * r
            jk[t] = a * b * p + (a * d + b * c) * q + c * d * r
            kk[t] = b * b * p + 2.0 * b * d * q + d * d * r


class FactorState(PanelState):
    """The state of a panel of the series and then the factors, with the loadings."""

    loadings: Matrix  # (m, r)
    w: Vector  # the coordinates behind their prior
    common: Any = None  # the state of the paths that add to every log variance


class Factors(Record):
    """A factor model's target."""

    panel: Panel
    law: FactorLaw

    @virtual
    def log_prior(self, w: Vector, loadings: Matrix) -> float:
        """Return the terms that involve the loadings or w, other than the likelihood."""
        raise NotImplementedError
