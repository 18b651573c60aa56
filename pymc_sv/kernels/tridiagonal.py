"""Gaussian Markov paths: factor once, then draw, whiten and differentiate in O(n).

This is forward filtering and backward sampling in information form. With p[t]
the predicted precision, w[t] the site's, a[t] the slope and v[t] the variance,

    f[t] = p[t] + w[t],    p[t+1] = 1 / (a[t]^2 / f[t] + v[t]),    D[t] = f[t] + a[t]^2 / v[t].

The recursion for p is carried as a ratio of two positive sums, so that no
division and no subtraction lies on its critical path.

Knots are sorted time points held at their present values. Given them the
stretches in between are independent, and one pass serves them all.
"""

import math

import numpy as np

from pymc_sv.kernels.elementary import log
from pymc_sv.kernels.jit import Floats, Integers, kernel, ordered_kernel
from pymc_sv.kernels.layout import LINEAR, LOW, PRECISION, ROOT, SHIFT, SLOPE, VARIANCE

# Steps between rescalings of the ratio; each may multiply it by up to 1e19.
_RESCALE_EVERY = 16


@ordered_kernel
def _filter_precisions(
    w: Floats, a: Floats, v: Floats, predicted: float, before: Floats, after: Floats
) -> None:
    """Write 1 / (D[t] v[t]) as ``before[t] / after[t]`` for one stretch."""
    numerator, denominator = predicted, 1.0
    for start in range(0, w.size, _RESCALE_EVERY):
        numerator, denominator = numerator / denominator, 1.0
        for i in range(min(_RESCALE_EVERY, w.size - start)):
            t = np.uint64(start + i)
            before[t] = denominator
            numerator, denominator = (
                numerator + w[t] * denominator,
                (w[t] * v[t] + a[t] * a[t]) * denominator + v[t] * numerator,
            )
            after[t] = denominator


@ordered_kernel
def _filter_means(b: Floats, low: Floats, root: Floats, carried: float, shift: Floats) -> None:
    filtered, weight = carried, 1.0
    for t in range(b.size):
        filtered = b[t] + weight * filtered
        shift[t] = filtered * (root[t] * root[t])
        weight = low[t]


@kernel
def _sum_of_logs(x: Floats) -> float:
    quarter = x.size // 4
    a, b, c, d = x[:quarter], x[quarter:], x[2 * quarter :], x[3 * quarter :]
    total = 0.0
    for i in range(quarter):
        total += log(a[i] * b[i] * c[i] * d[i])
    for value in x[4 * quarter :]:
        total += math.log(value)
    return total


@kernel
def factorise(system: Floats, knots: Integers, h: Floats, factor: Floats) -> float:
    """Factor a Gaussian system given the values of ``h`` at the knots.

    The last slope must be 0 and the last variance 1: nothing follows the last point.

    Returns
    -------
    float
        The log Jacobian of :func:`colour`, over the points that are not knots.
    """
    b, w, a, v = system[LINEAR], system[PRECISION], system[SLOPE], system[VARIANCE]
    shift, root, low = factor[SHIFT], factor[ROOT], factor[LOW]
    n = b.size
    for i in range(knots.size + 1):
        s = knots[i - 1] + 1 if i else 0
        e = knots[i] if i < knots.size else n
        predicted = 1.0 / v[s - 1] if i else 0.0
        _filter_precisions(w[s:e], a[s:e], v[s:e], predicted, root[s:e], low[s:e])
    for k in knots:
        root[k], low[k] = 1.0, v[k]  # a unit root, which adds nothing to the Jacobian
    for t in range(n):
        ratio = root[t] / low[t]
        low[t], root[t] = a[t] * ratio, math.sqrt(v[t] * ratio)
    log_jacobian = _sum_of_logs(root)
    for i in range(knots.size + 1):
        s = knots[i - 1] + 1 if i else 0
        e = knots[i] if i < knots.size else n
        carried = a[s - 1] / v[s - 1] * h[s - 1] if i else 0.0
        _filter_means(b[s:e], low[s:e], root[s:e], carried, shift[s:e])
    for k in knots:
        shift[k], root[k], low[k] = h[k], 0.0, 0.0
    return log_jacobian


@ordered_kernel
def colour(factor: Floats, u: Floats, h: Floats) -> None:
    """Turn standard normals ``u`` into the path ``h``. Zeros give the mean."""
    shift, root, low = factor[SHIFT][::-1], factor[ROOT][::-1], factor[LOW][::-1]
    noise, path = u[::-1], h[::-1]
    value = 0.0
    for t in range(u.size):
        value = (shift[t] + root[t] * noise[t]) + low[t] * value
        path[t] = value


@kernel
def whiten(factor: Floats, h: Floats, u: Floats) -> None:
    """Invert :func:`colour`. Knots get zero."""
    shift, root, low = factor[SHIFT], factor[ROOT], factor[LOW]
    last = h.size - 1
    for t in range(last):
        u[t] = (h[t] - shift[t] - low[t] * h[t + 1]) / root[t] if root[t] != 0.0 else 0.0
    u[last] = (h[last] - shift[last]) / root[last] if root[last] != 0.0 else 0.0


@ordered_kernel
def pull_back(factor: Floats, gradient: Floats, out: Floats) -> None:
    """Turn a gradient in ``h`` into the gradient in ``u``."""
    root, low = factor[ROOT], factor[LOW]
    total, weight = 0.0, 0.0
    for t in range(gradient.size):
        total = gradient[t] + weight * total
        out[t] = root[t] * total
        weight = low[t]
