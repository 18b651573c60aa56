"""The factors' law at every time, in information form, and one series' view of it.

    y[i, t] = mean[i] + L[i] f[t] + N(0, exp h[i, t]),        f[j, t] ~ N(0, exp g[j, t]).

``information`` is the sum over series of L[i]' L[i] / exp h[i], of shape (r, r, n), of which the
lower triangle is used. ``linear`` is that of L[i]' (y[i] - mean[i]) / exp h[i]. Taking a series
out is a subtraction, which stays accurate when the series nearly is a factor. ``root`` is the
Cholesky factor of the factors' precision, with its diagonal inverted. ``precisions`` and ``pulls``
are the factors' own precisions, and those times their own means. Loops run along time.
"""

import math

import numpy as np

from pymc_sv.kernels.arithmetic import dot, sum_of, sum_of_logs
from pymc_sv.kernels.elementary import exp
from pymc_sv.kernels.jit import Floats, Stream, allocating, inlined, inner, kernel
from pymc_sv.kernels.variates import normal

# view: a series' returns less the factors' prediction, that prediction's variance, and scratch.
ERROR, VARIANCE, WEIGHT, SCRATCH = range(4)
VIEW_ROWS = 4


@inlined
def _add(total: Floats, number: float, x: Floats) -> None:
    for t in range(total.size):
        total[t] += number * x[t]


@inlined
def _take_product(total: Floats, x: Floats, y: Floats) -> None:
    for t in range(total.size):
        total[t] -= x[t] * y[t]


@inlined
def _set_product(out: Floats, x: Floats, y: Floats) -> None:
    for t in range(out.size):
        out[t] = x[t] * y[t]


@inlined
def _set(out: Floats, x: Floats, number: float) -> None:
    for t in range(out.size):
        out[t] = x[t] * number


@inlined
def _scale(out: Floats, x: Floats) -> None:
    for t in range(out.size):
        out[t] *= x[t]


@kernel
def add_series(
    information: Floats,
    linear: Floats,
    row: Floats,
    y: Floats,
    observed: Floats,
    mean: float,
    h: Floats,
    sign: float,
    view: Floats,
) -> None:
    """Put a series into the factors' law, or with a sign of -1 take it out."""
    weight, pull = view[WEIGHT], view[SCRATCH]
    for t in range(h.size):
        weight[t] = sign * observed[t] * exp(-h[t])
    for t in range(h.size):
        pull[t] = weight[t] * (y[t] - mean)
    for a in range(row.size):
        _add(linear[a], row[a], pull)
        for b in range(a + 1):
            _add(information[a, b], row[a] * row[b], weight)


@inner
def _forward(root: Floats, x: Floats) -> None:
    for a in range(x.shape[0]):
        for b in range(a):
            _take_product(x[a], root[a, b], x[b])
        _scale(x[a], root[a, a])


@kernel
def solve_backward(root: Floats, x: Floats) -> None:
    """Multiply by the inverse of the root's transpose, in place."""
    for a in range(x.shape[0] - 1, -1, -1):
        for b in range(a + 1, x.shape[0]):
            _take_product(x[a], root[b, a], x[b])
        _scale(x[a], root[a, a])


@kernel
def decompose(
    information: Floats,
    linear: Floats,
    precisions: Floats,
    pulls: Floats,
    root: Floats,
    centre: Floats,
) -> float:
    """Fill ``root``, and ``centre`` with the factors' mean; return their log likelihood."""
    total = 0.0
    for a in range(linear.shape[0]):
        for b in range(a + 1):
            entry = root[a, b]
            _set(entry, information[a, b], 1.0)
            for c in range(b):
                _take_product(entry, root[a, c], root[b, c])
            if b < a:
                _scale(entry, root[b, b])
        diagonal, prior = root[a, a], precisions[a]
        for t in range(prior.size):
            diagonal[t] = 1.0 / math.sqrt(diagonal[t] + prior[t])
        total += sum_of_logs(diagonal)
        _set(centre[a], linear[a], 1.0)
        _add(centre[a], 1.0, pulls[a])
    _forward(root, centre)
    for a in range(linear.shape[0]):
        total += 0.5 * dot(centre[a], centre[a])
    solve_backward(root, centre)
    return total


@kernel
def predict(
    root: Floats, centre: Floats, row: Floats, y: Floats, gains: Floats, view: Floats
) -> None:
    """Fill a series' error and variance, and ``gains`` with the root's inverse times its row."""
    error, variance = view[ERROR], view[VARIANCE]
    _set(error, y, 1.0)
    variance[:] = 0.0
    for a in range(row.size):
        gains[a][:] = row[a]
        _add(error, -row[a], centre[a])
    _forward(root, gains)
    for a in range(row.size):
        gain = gains[a]
        for t in range(y.size):
            variance[t] += gain[t] * gain[t]


@inner
def _score(
    root: Floats,
    centre: Floats,
    row: Floats,
    y: Floats,
    observed: Floats,
    mean: float,
    h: Floats,
    gains: Floats,
    view: Floats,
    system: Floats,
) -> float:
    """Return a row's log likelihood. ``system`` gets its information, and its gradient last."""
    predict(root, centre, row, y, gains, view)
    solve_backward(root, gains)
    error, variance, weight, scratch = view[ERROR], view[VARIANCE], view[WEIGHT], view[SCRATCH]
    for t in range(h.size):
        scratch[t] = exp(h[t])
    for t in range(h.size):
        weight[t] = 1.0 / (variance[t] + scratch[t]) if observed[t] != 0.0 else 1.0
    value, size = 0.5 * sum_of_logs(weight), row.size
    _scale(weight, observed)
    for t in range(h.size):
        scratch[t] = (error[t] - mean) * weight[t]
    value -= 0.5 * (dot(scratch, error) - mean * sum_of(scratch))
    for a in range(size):
        system[size, a] = dot(centre[a], scratch)
    for t in range(h.size):
        scratch[t] = scratch[t] * scratch[t] - weight[t]
    for a in range(size):
        system[size, a] += dot(gains[a], scratch)
        _scale(gains[a], weight)
    for a in range(size):
        _set_product(scratch, centre[a], weight)
        for b in range(a + 1):
            system[a, b] = dot(scratch, centre[b]) + 2.0 * dot(gains[a], gains[b])
    return value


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
    root: Floats,
    centre: Floats,
    row: Floats,
    y: Floats,
    observed: Floats,
    mean: float,
    h: Floats,
    prior: Floats,
    stride: float,
    gains: Floats,
    views: Floats,
    new: Floats,
) -> float:
    """Propose a series' loadings by a scoring step, whose length ``stride`` is at most 1.

    Returns the log Metropolis ratio without the prior. ``views`` gets the old and the new view.
    """
    size, spread = row.size, math.sqrt(stride * (2.0 - stride))
    system = np.zeros((size + 1, size))
    ratio = -_score(root, centre, row, y, observed, mean, h, gains, views[0], system)
    _newton(system, row, prior)
    for a in range(size - 1, -1, -1):
        noise = normal(stream) * prior[2, a]
        ratio += 0.5 * noise * noise - math.log(system[a, a])
        step = stride * system[size, a] + spread * noise
        for b in range(a + 1, size):
            step -= system[b, a] * (new[b] - row[b])
        new[a] = row[a] + step / system[a, a]
    ratio += _score(root, centre, new, y, observed, mean, h, gains, views[1], system)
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
