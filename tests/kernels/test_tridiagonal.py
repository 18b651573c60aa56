import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy.stats import multivariate_normal

from pymc_sv.kernels.linalg.tridiagonal import System, Tridiagonal, factor_system
from pymc_sv.kernels.moves import guides
from pymc_sv.kernels.simd.tracing import Real, traced
from pymc_sv.kernels.targets import layout
from pymc_sv.kernels.targets.first_order import FirstOrder

SOLVER = Tridiagonal()
NO_KNOTS = np.empty(0, dtype=np.int64)


@traced
def _factorise(rows, knots, h, factor) -> Real:
    def system(at):
        b, w, a, v = (rows[i, at] for i in range(4))
        return System(b, w, a, v, a / at.inside(v, 1.0))

    return factor_system(system, knots, h, factor)


factorise = njit(lambda rows, knots, h, factor: _factorise(rows, knots, h, factor))


def mean_and_root(factor):
    n = factor.shape[1]
    paths = np.empty((n + 1, n))
    for u, h in zip(np.eye(n + 1)[:, 1:].copy(), paths, strict=True):
        SOLVER.colour(factor, u, h)
    return paths[0], (paths[1:] - paths[0]).T


@given(st.integers(2, 70), st.integers(0, 4), st.integers(0, 2**32))
def test_factor_matches_dense_algebra_given_any_knots(n, knot_count, seed):
    rng = np.random.default_rng(seed)
    b, w, a, v = system = np.array(
        [rng.normal(size=n), rng.gamma(1, size=n) + 0.01, rng.normal(size=n), rng.gamma(2, size=n)]
    )
    a[-1], v[-1] = 0, 1
    differences = (np.eye(n, k=1) - np.diag(a))[:-1]
    precision = np.diag(w) + differences.T / v[:-1] @ differences
    knots, h = np.sort(rng.choice(n, min(knot_count, n - 1), replace=False)), rng.normal(size=n)
    free = np.setdiff1d(np.arange(n), knots)
    covariance = np.linalg.inv(precision[np.ix_(free, free)])
    factor = np.zeros((SOLVER.rows, n))

    log_jacobian = factorise(system, knots, h, factor)

    mean, root = mean_and_root(factor)
    np.testing.assert_allclose(
        mean[free], covariance @ (b[free] - precision[np.ix_(free, knots)] @ h[knots]), atol=1e-8
    )
    np.testing.assert_array_equal(mean[knots], h[knots])
    np.testing.assert_allclose((root @ root.T)[np.ix_(free, free)], covariance, atol=1e-8)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(covariance)[1] / 2, atol=1e-8)
    u, pulled = np.empty((2, n))
    SOLVER.whiten(factor, h, u)
    np.testing.assert_allclose(mean + root @ u, h, atol=1e-8)
    SOLVER.pull_back(factor, b, pulled)
    np.testing.assert_allclose(pulled, root.T @ b, atol=1e-8)


def test_information_form_equals_the_kalman_recursion():
    rng, n, (mu, phi, sigma) = np.random.default_rng(1), 50, (-1.0, 0.9, 0.4)
    y, noise, u = rng.normal(size=n), rng.gamma(2, size=n), rng.normal(size=n)
    mean, variance, filtered = mu, sigma**2 / (1 - phi**2), []
    for t in range(n):
        gain = variance / (variance + noise[t])
        filtered.append((mean + gain * (y[t] - mean), variance * (1 - gain)))
        mean, variance = mu + phi * (filtered[-1][0] - mu), phi**2 * filtered[-1][1] + sigma**2
    expected = np.empty(n)
    for t, (mean, variance) in reversed(list(enumerate(filtered))):
        if t < n - 1:
            gain = phi * variance / (phi**2 * variance + sigma**2)
            mean, variance = (
                mean + gain * (expected[t + 1] - mu - phi * (mean - mu)),
                variance * (1 - gain * phi),
            )
        expected[t] = mean + np.sqrt(variance) * u[t]
    pseudo, data = np.zeros((layout.PSEUDO_ROWS, n)), np.ones((layout.DATA_ROWS, n))
    pseudo[layout.POINT], pseudo[layout.CURVATURE] = y, 1 / noise
    theta = np.array([mu * (1 - phi), phi, sigma, mu, sigma / np.sqrt(1 - phi**2), 0, 0, 0, 0])
    factor, h = np.zeros((SOLVER.rows, n)), np.empty(n)

    FirstOrder().factorise(pseudo, theta, theta, data, NO_KNOTS, h, factor)
    SOLVER.colour(factor, u, h)

    np.testing.assert_allclose(h, expected, atol=1e-12)
    lags = np.abs(np.arange(n)[:, None] - np.arange(n))
    marginal = multivariate_normal(
        np.full(n, mu), theta[layout.START_SD] ** 2 * phi**lags + np.diag(noise)
    )
    constant = 0.5 * np.log(2 * np.pi * noise).sum()
    np.testing.assert_allclose(
        guides.given_indicators(pseudo, data[0], theta) - constant, marginal.logpdf(y)
    )
