"""Gaussian Markov paths: factor once, then draw, whiten and differentiate in O(n).

This is forward filtering and backward sampling in information form. With p[t]
the predicted precision, w[t] the site's, a[t] the slope and v[t] the variance,

    f[t] = p[t] + w[t],    p[t+1] = 1 / (a[t]^2 / f[t] + v[t]),    D[t] = f[t] + a[t]^2 / v[t].

The recursion for p is carried as a ratio of two positive sums, so that no
division and no subtraction lies on its critical path.

Knots are sorted time points held at their present values. Given them the
stretches in between are independent, and one pass serves them all.

A factor with more rows is banded, and is passed on to :mod:`pymc_sv.kernels.banded`.
"""

import math

import numpy as np

from pymc_sv.kernels.arithmetic import fma, sum_of_logs
from pymc_sv.kernels.banded import colour_band, pull_back_band, whiten_band
from pymc_sv.kernels.jit import Floats, Integers, at_run_time, inner, kernel
from pymc_sv.kernels.layout import FACTOR_ROWS, LINEAR, LOW, PRECISION, ROOT, SHIFT, SLOPE, VARIANCE

# Steps between rescalings of the ratio; each may multiply it by up to 1e19.
RESCALE_EVERY = 16


@inner
def _filter(
    system: Floats, first: int, end: int, predicted: float, carried: float, factor: Floats
) -> None:
    """Filter one stretch, leaving every division to the caller's vector loop.

    With q[t] the running denominator, the rows ROOT, LOW and SHIFT receive q[t],
    q[t+1] = q[t] D[t] v[t], and q[t] times the filtered linear term.
    """
    b, w, a, v = system[LINEAR], system[PRECISION], system[SLOPE], system[VARIANCE]
    before, after, linear = factor[ROOT], factor[LOW], factor[SHIFT]
    numerator, denominator = predicted, 1.0
    for start in range(first, end, RESCALE_EVERY):
        scale = 1.0 / denominator
        numerator, denominator, carried = numerator * scale, 1.0, carried * scale
        for i in range(min(RESCALE_EVERY, end - start)):
            t = np.uint64(start + i)
            weight, slope, variance = w[t], a[t], v[t]
            filtered = fma(b[t], denominator, carried)
            before[t], linear[t], carried = denominator, filtered, slope * filtered
            numerator, denominator = (
                fma(weight, denominator, numerator),
                fma(fma(weight, variance, slope * slope), denominator, variance * numerator),
            )
            after[t] = denominator


@kernel
def factorise(system: Floats, knots: Integers, h: Floats, factor: Floats) -> float:
    """Factor a Gaussian system given the values of ``h`` at the knots.

    The last slope must be 0 and the last variance 1: nothing follows the last point.

    Returns
    -------
    float
        The log Jacobian of :func:`colour`, over the points that are not knots.
    """
    a, v = system[SLOPE], system[VARIANCE]
    shift, root, low = factor[SHIFT], factor[ROOT], factor[LOW]
    n = a.size
    _filter(system, at_run_time(0), knots[0] if knots.size else n, 0.0, 0.0, factor)
    for i, k in enumerate(knots):
        end = knots[i + 1] if i + 1 < knots.size else n
        _filter(system, k + 1, end, 1.0 / v[k], a[k] / v[k] * h[k], factor)
        root[k], low[k] = 1.0, v[k]  # a unit root, which adds nothing to the Jacobian
    for t in range(n):
        inverse = 1.0 / low[t]
        ratio = root[t] * inverse
        shift[t] *= v[t] * inverse
        low[t], root[t] = a[t] * ratio, math.sqrt(v[t] * ratio)
    log_jacobian = sum_of_logs(root)
    for k in knots:
        shift[k], root[k], low[k] = h[k], 0.0, 0.0
    return log_jacobian


@kernel
def colour(factor: Floats, u: Floats, h: Floats) -> None:
    """Turn standard normals ``u`` into the path ``h``. Zeros give the mean."""
    if factor.shape[0] > FACTOR_ROWS:
        return colour_band(factor, u, h)
    shift, root, low = factor[SHIFT], factor[ROOT], factor[LOW]
    value = 0.0
    # Two points per step, so that the chain of dependent operations is half as long.
    for pair in range(u.size // 2):
        t, s = np.uint64(u.size - 1 - 2 * pair), np.uint64(u.size - 2 - 2 * pair)
        later, earlier = fma(root[t], u[t], shift[t]), fma(root[s], u[s], shift[s])
        later_low, earlier_low = low[t], low[s]
        h[t] = fma(later_low, value, later)
        value = fma(earlier_low * later_low, value, fma(earlier_low, later, earlier))
        h[s] = value
    if u.size % 2:
        h[0] = shift[0] + root[0] * u[0] + low[0] * value


@kernel
def whiten(factor: Floats, h: Floats, u: Floats) -> None:
    """Invert :func:`colour`. Knots get zero."""
    if factor.shape[0] > FACTOR_ROWS:
        return whiten_band(factor, h, u)
    shift, root, low = factor[SHIFT], factor[ROOT], factor[LOW]
    last = h.size - 1
    for t in range(last):
        u[t] = (h[t] - shift[t] - low[t] * h[t + 1]) / root[t] if root[t] != 0.0 else 0.0
    u[last] = (h[last] - shift[last]) / root[last] if root[last] != 0.0 else 0.0


@kernel
def pull_back(factor: Floats, gradient: Floats, out: Floats) -> None:
    """Turn a gradient in ``h`` into the gradient in ``u``, short of a factor ROOT."""
    if factor.shape[0] > FACTOR_ROWS:
        return pull_back_band(factor, gradient, out)
    low = factor[LOW]
    value = out[0] = gradient[0]
    for pair in range((gradient.size - 1) // 2):
        s, t = np.uint64(2 * pair + 1), np.uint64(2 * pair + 2)
        earlier, earlier_low, later_low = gradient[s], low[np.uint64(2 * pair)], low[s]
        out[s] = fma(earlier_low, value, earlier)
        value = fma(later_low * earlier_low, value, fma(later_low, earlier, gradient[t]))
        out[t] = value
    if gradient.size % 2 == 0:
        out[-1] = gradient[-1] + low[-2] * value
