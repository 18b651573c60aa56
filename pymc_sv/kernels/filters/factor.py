"""An assumed-density filter for factor SV, at O(k r^2) a row for k series and r factors.

    y[i] = L[i] f + e[i],    log variance of e[i] or f[j] = level + path + common path + shock

The *components* are the k own errors and then the r factors, each a Student-t of unit variance.
Every unknown is kept as a normal law. A component's level and path are jointly normal; the
components, the common path and the rows of L are taken as independent of each other.

A row updates the log variances by Laplace's method, with the factors integrated out and each
t's mixing variable at its expected precision. Each row of L then has a Kalman update.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sv.kernels.jit import Floats, kernel

_MOST_STEPS, _LONGEST_STEP, _TOLERANCE = 30, 1.0, 0.03
# A new series' average weights its later estimates more, by about this power of their age.
_YOUNG = 4.0


class Parameters(NamedTuple):
    """What the filter holds fixed. Arrays are by component, or by series where marked.

    ``tail`` is 1 / nu. ``level_drift`` is the sd of a level's step. A step of a loading has the
    sd ``drift``, in units of its series' own sd over its factor's. The loadings close the share
    ``reversion`` of their distance to their slow average, which closes ``averaging`` of it, or
    more while it has few rows.
    """

    phi: Floats
    sigma: Floats
    rho: Floats
    tail: Floats
    level_drift: Floats
    mean: Floats  # by series
    floor: Floats  # by series
    common_phi: float
    common_sigma: float
    shock_sigma: float
    drift: float
    reversion: float
    averaging: float


class Moments(NamedTuple):
    """The law of the unknowns at the next row, given those before it."""

    level: Floats
    path: Floats
    level_variance: Floats
    path_variance: Floats
    covariance: Floats  # of the level and the path
    common: Floats  # its mean and variance
    loadings: Floats  # (k, r)
    average_loadings: Floats  # (k, r)
    age: Floats  # (k,), the rows in that average
    loading_covariance: Floats  # (k, r, r)


class Predictions(NamedTuple):
    """The law of each row given those before it, with time first.

    Its covariance is L diag(variances[k:]) L' + diag(variances[:k]). A log variance is uncertain
    by a variance ``own_spread`` of its own, and by ``shared_spread`` with all the others.
    """

    loadings: Floats  # (time, k, r)
    variances: Floats  # (time, k + r)
    own_spread: Floats  # (time, k + r)
    shared_spread: Floats  # (time,)


class Workspace(NamedTuple):
    """What the steps of one row hand on. The first twelve are by component."""

    centre: Floats  # the expected log variance
    shift: Floats  # its own part's move, given the row
    mixing: Floats  # the expected inverse of the t's mixing variable
    variance: Floats  # given the log variance and the mixing variable
    noise: Floats  # a series' further variance, from its floor and its uncertain loadings
    weight: Floats  # the inverse of both; zero in a gap
    residual: Floats
    explained: Floats  # the share of the component's variance that the row reveals
    shock: Floats  # its expected standard normal shock
    information: Floats  # Fisher's, of the log variance
    curvature: Floats
    pull: Floats
    factors: Floats  # (r,), their mean given the row
    factor_covariance: Floats  # (r, r)
    projected: Floats  # (k, r), the loadings times that
    vectors: Floats  # (2, r)
    matrix: Floats  # (r, r)


def new_workspace(series: int, factors: int) -> Workspace:
    """Allocate a workspace."""
    k, r = series, factors
    shapes = [*[(k + r,)] * 12, (r,), (r, r), (k, r), (2, r), (r, r)]
    return Workspace(*(np.zeros(shape) for shape in shapes))


@kernel
def _predict(p: Parameters, m: Moments, w: Workspace, out: Predictions, t: int) -> None:
    k, r = m.loadings.shape
    out.shared_spread[t] = m.common[1] + p.shock_sigma**2
    for j in range(k + r):
        w.centre[j] = m.level[j] + m.path[j] + m.common[0]
        spread = m.level_variance[j] + 2.0 * m.covariance[j] + m.path_variance[j]
        out.own_spread[t, j] = spread
        out.variances[t, j] = math.exp(w.centre[j] + 0.5 * (spread + out.shared_spread[t]))
        w.shift[j], w.mixing[j] = 0.0, 1.0 / (1.0 - 2.0 * p.tail[j])
    for i in range(k):
        w.noise[i] = p.floor[i]
        for a in range(r):
            out.loadings[t, i, a] = m.loadings[i, a]
            w.noise[i] += m.loading_covariance[i, a, a] * out.variances[t, k + a]
        out.variances[t, i] += w.noise[i]


@kernel
def _invert(matrix: Floats) -> None:
    """Invert a positive definite matrix in place, by the sweep operator."""
    size = len(matrix)
    for a in range(size):
        pivot, matrix[a, a] = 1.0 / matrix[a, a], 1.0
        for c in range(size):
            matrix[a, c] *= pivot
        for b in range(size):
            if b != a:
                multiple, matrix[b, a] = matrix[b, a], 0.0
                for c in range(size):
                    matrix[b, c] -= multiple * matrix[a, c]


@kernel
def _infer_factors(y: Floats, p: Parameters, loadings: Floats, w: Workspace, shared: float) -> None:
    """Find the factors' normal law at the present log variances, and the residuals."""
    k, r = loadings.shape
    covariance, total = w.factor_covariance, w.vectors[0]
    for j in range(k + r):
        w.variance[j] = math.exp(w.centre[j] + w.shift[j] + shared) / w.mixing[j]
        w.weight[j] = 0.0 if j < k and math.isnan(y[j]) else 1.0 / (w.variance[j] + w.noise[j])
    for a in range(r):
        total[a] = 0.0
        for b in range(r):
            covariance[a, b] = w.weight[k + a] if a == b else 0.0
    for i in range(k):
        w.residual[i] = y[i] - p.mean[i] if w.weight[i] > 0.0 else 0.0
        for a in range(r):
            weighted = w.weight[i] * loadings[i, a]
            total[a] += weighted * w.residual[i]
            for b in range(r):
                covariance[a, b] += weighted * loadings[i, b]
    _invert(covariance)
    for a in range(r):
        w.factors[a] = 0.0
        for b in range(r):
            w.factors[a] += covariance[a, b] * total[b]
        w.residual[k + a] = w.factors[a]
        w.explained[k + a] = max(1.0 - covariance[a, a] * w.weight[k + a], 0.0)
    for i in range(k):
        row, unsure = w.projected[i], 0.0
        for b in range(r):
            row[b] = 0.0
        for a in range(r):
            for b in range(r):
                row[b] += loadings[i, a] * covariance[a, b]
        for a in range(r):
            w.residual[i] -= loadings[i, a] * w.factors[a]
            unsure += loadings[i, a] * row[a]
        w.explained[i] = w.variance[i] * w.weight[i] * max(1.0 - unsure * w.weight[i], 0.0)


@kernel
def _renew_noise(p: Parameters, m: Moments, w: Workspace) -> None:
    """Put the factors that the row shows in place of the expected ones, in each series' noise."""
    k, r = m.loadings.shape
    for i in range(k):
        total = p.floor[i]
        for a in range(r):
            for b in range(r):
                square = w.factors[a] * w.factors[b] + w.factor_covariance[a, b]
                total += m.loading_covariance[i, a, b] * square
        w.noise[i] = total


@kernel
def _score(p: Parameters, w: Workspace, own: Floats, shared: float, unsure: float) -> None:
    """Approximate the row's log likelihood by a parabola in each log variance.

    ``own`` are their variances before the row, and ``unsure`` that of their shared move after it.
    """
    for j in range(w.shift.size):
        tail, explained = p.tail[j], w.explained[j]
        w.shock[j] = math.sqrt(w.variance[j]) * w.residual[j] * w.weight[j]
        square = (1.0 - explained + w.shock[j] ** 2) / w.mixing[j]
        w.mixing[j] = (1.0 + tail) / (1.0 + tail * (square - 2.0))
        square *= w.mixing[j]
        w.information[j] = 0.5 * explained**2 / (1.0 + 3.0 * tail)
        # Fisher's information alone overshoots at an outlier.
        observed = 0.5 * w.shock[j] ** 2 * explained * (1.0 - square * tail / (1.0 + tail))
        w.curvature[j] = max(w.information[j], observed)
        # The expected third derivative moves the mode to the mean. It is that of a t seen alone,
        # faded where the other components hide this one.
        third = w.information[j] * explained**2 * (1.0 - tail) / (1.0 + 5.0 * tail)
        left = 1.0 / (1.0 + own[j] * w.information[j])
        skew = third * left * (own[j] + left * unsure)
        w.pull[j] = w.curvature[j] * (w.shift[j] + shared) + 0.5 * (square - 1.0 + skew)


@kernel
def _find_mode(
    y: Floats, p: Parameters, m: Moments, w: Workspace, own: Floats, shared_spread: float
) -> float:
    """Move the log variances to their mode by Newton's steps; return their shared move."""
    shared, unsure = 0.0, shared_spread
    for attempt in range(_MOST_STEPS):
        _infer_factors(y, p, m.loadings, w, shared)
        _score(p, w, own, shared, unsure)
        pull = curvature = 0.0
        for j in range(own.size):
            pull += w.pull[j] / (1.0 + own[j] * w.curvature[j])
            curvature += w.curvature[j] / (1.0 + own[j] * w.curvature[j])
        unsure = shared_spread / (1.0 + shared_spread * curvature)
        target = unsure * pull
        longest = abs(target - shared)
        shared += min(max(target - shared, -_LONGEST_STEP), _LONGEST_STEP)
        for j in range(own.size):
            step = own[j] * (w.pull[j] - w.curvature[j] * target) / (1.0 + own[j] * w.curvature[j])
            step -= w.shift[j]
            longest = max(longest, abs(step))
            w.shift[j] += min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        if not attempt:
            _renew_noise(p, m, w)
        elif longest < _TOLERANCE:
            break
    return shared


@kernel
def _advance_paths(
    p: Parameters, m: Moments, w: Workspace, own: Floats, shared_spread: float, shared: float
) -> None:
    """Condition the levels and the paths on the moves, and take them one step on."""
    information = 0.0
    for j in range(own.size):
        information += w.information[j] / (1.0 + own[j] * w.information[j])
    left = 1.0 / (1.0 + shared_spread * information)
    for j in range(own.size):
        gain = w.information[j] / (1.0 + own[j] * w.information[j])
        gain -= gain**2 * shared_spread * left
        on_level = m.level_variance[j] + m.covariance[j]
        on_path = m.path_variance[j] + m.covariance[j]
        innovation, leverage = w.shift[j] / own[j], p.sigma[j] * p.rho[j]
        m.level[j] += on_level * innovation
        m.path[j] = p.phi[j] * (m.path[j] + on_path * innovation) + leverage * w.shock[j]
        m.level_variance[j] += p.level_drift[j] ** 2 - gain * on_level**2
        m.covariance[j] = p.phi[j] * (m.covariance[j] - gain * on_level * on_path)
        m.path_variance[j] = p.phi[j] ** 2 * (m.path_variance[j] - gain * on_path**2)
        m.path_variance[j] += p.sigma[j] ** 2 - leverage**2 * w.explained[j]
    if shared_spread > 0.0:
        mean, variance = m.common[0], m.common[1]
        m.common[0] = p.common_phi * (mean + variance / shared_spread * shared)
        variance -= variance**2 * information * left
        m.common[1] = p.common_phi**2 * variance + p.common_sigma**2


@kernel
def _update_loadings(m: Moments, w: Workspace) -> None:
    """Regress each series on the factors, whose own uncertainty the score allows for."""
    k, r = m.loadings.shape
    along, score = w.vectors[0], w.vectors[1]
    for i in range(k):
        if w.weight[i] == 0.0:
            continue
        covariance, total = m.loading_covariance[i], w.variance[i]
        for a in range(r):
            along[a] = 0.0
            for b in range(r):
                along[a] += covariance[a, b] * w.factors[b]
            total += along[a] * w.factors[a]
            score[a] = w.residual[i] * w.factors[a] - w.projected[i, a]
        inverse, weight = 1.0 / total, total * w.weight[i] / w.variance[i]
        for a in range(r):
            step = 0.0
            for b in range(r):
                covariance[a, b] -= inverse * (along[a] * along[b])
                step += covariance[a, b] * score[b]
            m.loadings[i, a] += weight * step


@kernel
def _advance_loadings(p: Parameters, m: Moments, w: Workspace) -> None:
    """Shear the columns towards uncorrelated factors, and let each row drift and revert.

    A change in the factors' correlations moves all rows at once, which they would be slow to
    learn one by one. The shear is a step along the score of those correlations.
    """
    k, r = m.loadings.shape
    shear, row, inverse_variance = w.matrix, w.vectors[0], w.vectors[1]
    for a in range(r):
        inverse_variance[a] = math.exp(-m.level[k + a] - 0.5 * m.path_variance[k + a])
        for b in range(r):
            moment = w.factors[a] * w.factors[b] + w.factor_covariance[a, b]
            weight = w.weight[k + b] * math.sqrt(w.mixing[k + a] / w.mixing[k + b])
            shear[a, b] = 1.0 if a == b else p.drift * moment * weight
    for i in range(k):
        for b in range(r):
            row[b] = 0.0
        for a in range(r):
            for b in range(r):
                row[b] += m.loadings[i, a] * shear[a, b]
        step_variance = p.drift**2 * math.exp(m.level[i])
        m.age[i] += w.weight[i] > 0.0
        averaging = max(p.averaging, _YOUNG / (m.age[i] + _YOUNG))
        for a in range(r):
            distance = row[a] - m.average_loadings[i, a]
            m.average_loadings[i, a] += averaging * distance
            m.loadings[i, a] = row[a] - p.reversion * distance
            m.loading_covariance[i, a, a] += step_variance * inverse_variance[a]


@kernel
def factor_filter(y: Floats, p: Parameters, m: Moments, w: Workspace, out: Predictions) -> None:
    """Filter the rows of ``y``, in which NaN is a gap. ``m`` moves on, and ``out`` is filled."""
    for t in range(len(y)):
        _predict(p, m, w, out, t)
        own, shared_spread = out.own_spread[t], out.shared_spread[t]
        shared = _find_mode(y[t], p, m, w, own, shared_spread)
        _advance_paths(p, m, w, own, shared_spread, shared)
        if p.drift > 0.0:
            _update_loadings(m, w)
            _advance_loadings(p, m, w)
