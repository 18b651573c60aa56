"""The factors' law at every time, in information form, and one series' view of it.

    y[i, t] = mean[i] + L[i] f[t] + N(0, exp h[i, t] + floor[i]),    f[j, t] ~ N(0, exp g[j, t]).

``information`` is the sum over series of L[i]' L[i] / variance, of shape (r, r, n), of which the
lower triangle is used. ``linear`` is that of L[i]' (y[i] - mean[i]) / variance. Taking a series
out is a subtraction, which the floors keep accurate when it nearly is a factor. ``root`` is the
Cholesky factor of the factors' precision, with its diagonal inverted. ``precisions`` and ``pulls``
are the factors' own precisions, and those times their own means. Loops run along time.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Stream, allocating, inner, kernel
from pymc_sv.kernels.simd.arithmetic import LogSum
from pymc_sv.kernels.simd.elementary import exp, sqrt
from pymc_sv.kernels.simd.tracing import Cell, Rank, Real, Rows, Tile, tiles, traced, where
from pymc_sv.kernels.simd.variates import normal

# Its returns, 1 where they are observed, its mean, its path and its floor.
Series = tuple[Floats, Floats, float, Floats, float]
# view: a series' returns less the factors' prediction, and their variance but for exp h.
ERROR, VARIANCE = range(2)
VIEW_ROWS = 2
# Below this share of a factor's own precision, the series say nothing of it that rounding keeps.
_SILENT = 1e-12


def _triangle(matrix: Rows, rank: Rank, at: Tile) -> list[list[Real]]:
    return [[matrix[a, b, at] for b in range(a + 1)] for a in range(len(rank))]


def _less_products(x: Real, first: list[Real], second: list[Real]) -> Real:
    for a, b in zip(first, second, strict=False):
        x -= a * b
    return x


def _inner(first: list[Real], second: list[Real]) -> Real:
    return sum((a * b for a, b in zip(first[1:], second[1:], strict=True)), first[0] * second[0])


def _forward(root: list[list[Real]], x: list[Real]) -> list[Real]:
    found: list[Real] = []
    for line, value in zip(root, x, strict=False):
        found.append(_less_products(value, line, found) * line[-1])
    return found


def _backward(root: list[list[Real]], x: list[Real]) -> list[Real]:
    found: list[Real] = []
    for a in reversed(range(len(x))):
        column = [line[a] for line in root[a + 1 :]]
        found.insert(0, _less_products(x[a], column, found) * root[a][a])
    return found


@traced
def _add_series(
    rank: Rank, information: Rows, linear: Rows, row: Rows, series: list[Rows], sign: Real
) -> None:
    (y, observed, mean, h, floor), loadings = series, [row[a] for a in range(len(rank))]
    for at in tiles(h.size):
        weight, deviation = sign * observed[at] / (exp(h[at]) + floor), y[at] - mean
        for a, loading in enumerate(loadings):
            linear[a, at] += (own := weight * loading) * deviation
            for b in range(a + 1):
                information[a, b, at] += own * loadings[b]


@kernel
def add_series(
    rank: Rank,
    information: Floats,
    linear: Floats,
    row: Floats,
    series: Series,
    sign: float,
) -> None:
    """Put a series into the factors' law, or with a sign of -1 take it out."""
    _add_series(rank, information, linear, row, series, sign)


@traced
def _solve_backward(rank: Rank, root: Rows, x: Rows) -> None:
    for at in tiles(x.shape[1]):
        solved = _backward(_triangle(root, rank, at), [x[a, at] for a in range(len(rank))])
        for a, value in enumerate(solved):
            x[a, at] = value


@kernel
def solve_backward(rank: Rank, root: Floats, x: Floats) -> None:
    """Multiply by the inverse of the root's transpose, in place."""
    _solve_backward(rank, root, x)


@traced
def _decompose(rank: Rank, law: list[Rows], root: Rows, centre: Rows) -> Real:
    (information, linear, precisions, pulls), logs, squares = law, LogSum(), Cell(0.0)
    for at in tiles(linear.shape[1]):
        lower: list[list[Real]] = []
        for a, line in enumerate(_triangle(information, rank, at)):
            found, diagonal = _forward(lower, line), line[a] + at.inside(precisions[a, at], 1.0)
            lower.append([*found, 1.0 / sqrt(_less_products(diagonal, found, found))])
            for b, value in enumerate(lower[a]):
                root[a, b, at] = value
        half = _forward(lower, [linear[a, at] + pulls[a, at] for a in range(len(rank))])
        for a, value in enumerate(_backward(lower, half)):
            centre[a, at] = value
        squares.value += _inner(half, half)
        for first in range(0, len(rank), 4):
            logs.add(math.prod(line[-1] for line in lower[first : first + 4]))
    return logs.total() + 0.5 * squares.value.reduce()


@kernel
def decompose(
    rank: Rank,
    information: Floats,
    linear: Floats,
    precisions: Floats,
    pulls: Floats,
    root: Floats,
    centre: Floats,
) -> float:
    """Fill ``root``, and ``centre`` with the factors' mean; return their log likelihood."""
    return _decompose(rank, (information, linear, precisions, pulls), root, centre)


@traced
def _view_factor(rank: Rank, law: list[Rows], j: Real, out: list[Rows]) -> None:
    (root, centre, precisions), (y, observed, noise) = law, out
    unit = [where(j == a, 1.0, 0.0) for a in range(len(rank))]
    for at in tiles(y.size):
        gains = _forward(_triangle(root, rank, at), unit)
        whole = 1.0 / _inner(gains, gains)
        informs = (precision := whole - precisions[j, at]) > _SILENT * precisions[j, at]
        noise[at], observed[at] = where(informs, 1.0 / precision, 1.0), where(informs, 1.0, 0.0)
        y[at] = centre[j, at] * whole * noise[at]


@kernel
def view_factor(
    rank: Rank, root: Floats, centre: Floats, precisions: Floats, j: int, out: tuple[Floats, ...]
) -> None:
    """Write what the series say of a factor: a measurement, whether there is one, and its noise."""
    _view_factor(rank, (root, centre, precisions), j, out)


@traced
def _sum_scores(
    rank: Rank, root: Rows, centre: Rows, row: Rows, series: list[Rows], view: Rows, system: Rows
) -> Real:
    (y, observed, mean, h, floor), size, logs, squares = series, len(rank), LogSum(), Cell(0.0)
    loadings = [row[a] for a in range(size)]
    sums = {(a, b): Cell(0.0) for a in range(size + 1) for b in range(min(a + 1, size))}
    for at in tiles(h.size):
        lower, middle = _triangle(root, rank, at), [centre[a, at] for a in range(size)]
        half = _forward(lower, loadings)
        view[ERROR, at] = error = _less_products(y[at], loadings, middle)
        view[VARIANCE, at] = variance = _inner(half, half) + floor
        logs.add(weight := where(observed[at] != 0.0, 1.0 / (variance + exp(h[at])), 1.0))
        weight *= observed[at]
        pull, gains = (error - mean) * weight, _backward(lower, half)
        squares.value += pull * (error - mean)
        for a in range(size):
            sums[size, a].value += middle[a] * pull
            sums[size, a].value += gains[a] * (pull * pull - weight)
            for b in range(a + 1):
                of_mean = sums[a, b].value + middle[a] * weight * middle[b]
                sums[a, b].value = of_mean + 2.0 * weight * weight * gains[a] * gains[b]
    for place, total in sums.items():
        system[place] = total.value.reduce()
    return 0.5 * (logs.total() - squares.value.reduce())


@inner
def _score(
    rank: Rank,
    root: Floats,
    centre: Floats,
    row: Floats,
    series: Series,
    view: Floats,
    system: Floats,
) -> float:
    """Return a row's log likelihood. ``system`` gets its information, and its gradient last."""
    return _sum_scores(rank, root, centre, row, series, view, system)


@inner
def _newton(system: Floats, row: Floats, prior: Floats) -> None:
    """Factor ``system`` in place, given a normal prior's precision, pull and free entries."""
    size = row.size
    for a in range(size):
        system[size, a] += prior[1, a] - prior[0, a] * row[a]
        system[a, a] += prior[0, a]
    for a in range(size + 1):
        for b in range(min(a + 1, size)):
            entry = system[a, b]
            for c in range(b):
                entry -= system[a, c] * system[b, c]
            if prior[2, b] == 0.0 or (a < size and prior[2, a] == 0.0):
                entry = 1.0 if a == b else 0.0
            system[a, b] = math.sqrt(entry) if a == b else entry / system[b, b]


@allocating
def propose_row(
    stream: Stream,
    rank: Rank,
    root: Floats,
    centre: Floats,
    row: Floats,
    series: Series,
    prior: Floats,
    stride: float,
    views: Floats,
    new: Floats,
) -> float:
    """Propose a series' loadings by a scoring step, whose length ``stride`` is at most 1.

    Returns the log Metropolis ratio without the prior. ``views`` gets the old and the new view.
    """
    size, spread = row.size, math.sqrt(stride * (2.0 - stride))
    system = np.zeros((size + 1, size))
    ratio = -_score(rank, root, centre, row, series, views[0], system)
    _newton(system, row, prior)
    for a in range(size - 1, -1, -1):
        noise = normal(stream) * prior[2, a]
        ratio += 0.5 * noise * noise - math.log(system[a, a])
        step = stride * system[size, a] + spread * noise
        for b in range(a + 1, size):
            step -= system[b, a] * (new[b] - row[b])
        new[a] = row[a] + step / system[a, a]
    ratio += _score(rank, root, centre, new, series, views[1], system)
    _newton(system, new, prior)
    for a in range(size):
        back = -stride * system[size, a]
        for b in range(a, size):
            back += system[b, a] * (row[b] - new[b])
        ratio += math.log(system[a, a]) - 0.5 * (back / spread) ** 2
    return ratio


@kernel
def mix_pair(information: Floats, linear: Floats, j: int, k: int, mixing: Floats) -> None:
    """Follow a change of the loadings' columns j and k to those columns times ``mixing``."""
    a, b, c, d = mixing[0, 0], mixing[0, 1], mixing[1, 0], mixing[1, 1]
    for other in range(linear.shape[0] + 1):
        if other == linear.shape[0]:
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
