import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_sv.kernels.moves import conditionals
from pymc_sv.kernels.targets import layout, mixture
from pymc_sv.kernels.targets.density import WITH_SITES, log_density, rescale_path
from pymc_sv.kernels.targets.surrogate import surrogate_log_density


def problem(seed, rho, n=40):
    rng = np.random.default_rng(seed)
    data = np.zeros((layout.DATA_ROWS, n))
    data[layout.OBSERVED] = rng.random(n) > 0.2
    data[layout.RESIDUAL] = rng.normal(size=n) * data[layout.OBSERVED]
    theta = np.array([0.1, 0.8, 0.5, 0.3, 1.2, rho, 6.0, 0, 0])
    return 0.5 * rng.normal(size=n), data, theta, np.zeros((layout.WORK_ROWS, n))


def numerical_gradient(f, h):
    return np.array([(f(h + step) - f(h - step)) / 2e-6 for step in 1e-6 * np.eye(h.size)])


@given(st.integers(0, 2**32), st.floats(-0.95, 0.95), st.booleans())
def test_gradient_matches_differences_and_the_surrogate_touches_it(seed, rho, student):
    h, data, theta, work = problem(seed, 0.0 if student else rho)
    expected = numerical_gradient(lambda x: log_density(x, data, theta, student, 0, work), h)
    total = log_density(h, data, theta, student, WITH_SITES, work)
    np.testing.assert_allclose(work[layout.GRADIENT], expected, atol=1e-5)
    assert work[layout.TERMS].sum() == pytest.approx(total)
    sites = work.copy()
    touching = numerical_gradient(lambda x: surrogate_log_density(x, sites, data, theta, work), h)
    np.testing.assert_allclose(touching, expected, atol=1e-5)


@pytest.mark.parametrize(
    "position, value", [(layout.SIGMA, -1), (layout.RHO, 1.2), (layout.START_SD, np.nan)]
)
def test_parameters_out_of_range_give_nan(position, value):
    h, data, theta, work = problem(0, -0.5)
    theta[position] = value
    assert np.isnan(log_density(h, data, theta, False, 0, work))


def test_overflow_is_not_hidden():
    h, data, theta, work = problem(0, -0.5)
    h[data[layout.OBSERVED].argmax()] = -2000
    assert not np.isfinite(log_density(h, data, theta, False, 0, work))


def test_moments_reproduce_the_transitions():
    h, data, theta, work = problem(1, -0.6)
    other, moments = theta * 0.9, np.zeros(conditionals.MOMENTS_SHAPE)
    change = log_density(h, data, other, False, 0, work) - log_density(
        h, data, theta, False, 0, work
    )
    conditionals.fill_moments(h, data, work, moments)
    assert conditionals.given_path(h[0], moments, other) - conditionals.given_path(
        h[0], moments, theta
    ) == pytest.approx(change)


@given(st.integers(0, 2**32), st.floats(0.2, 3), st.sampled_from([0.0, -0.6]))
def test_the_noncentred_likelihood_is_that_of_the_stretched_path(seed, factor, rho):
    h, data, theta, work = problem(seed, rho)
    other, trial = theta * 0.9, np.zeros(h.size)
    other[layout.SIGMA] = factor * theta[layout.SIGMA]
    expected = rescale_path(h, theta, other, trial) + log_density(
        trial, data, other, False, 0, work
    )
    log_density(h, data, theta, False, 0, work)
    held = (h, theta, data, work, np.zeros(conditionals.MOMENTS_SHAPE), work, trial)
    conditionals.fill_sums(conditionals.NONCENTRED, held)
    found = conditionals.conditional_log_likelihood(conditionals.NONCENTRED, held, other)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("components, error", [(7, 0.02), (10, 0.001)])
def test_mixture_is_close_to_the_log_chi_squared_density(components, error):
    height, mean, precision, _ = mixture.component_table(components)
    x = np.linspace(-20, 4, 500)
    density = np.exp(height - 0.5 * precision * (x[:, None] - mean) ** 2).sum(axis=1) / np.sqrt(
        2 * np.pi
    )
    assert np.abs(density - stats.chi2.pdf(np.exp(x), 1) * np.exp(x)).max() < error


def test_mixture_terms_follow_the_exact_ones_across_gaps():
    h, data, theta, work = problem(2, -0.3, n=513)
    h *= 0.3
    # Stay within the range that the mixture was fitted to.
    data[layout.RESIDUAL] += 0.01 * np.sign(data[layout.RESIDUAL])
    table, (squares, terms) = mixture.component_table(10), np.zeros((2, h.size))
    mixture.fill_log_squares(data, h - 30, squares)
    stream, scratch = np.zeros(1, np.uint64), mixture.new_scratch(table)
    total = mixture.mixture_terms(
        stream, h, squares, data, theta, table, False, scratch, terms, work
    )
    log_density(h, data, theta, False, 0, work)
    # The mixture is a density of log y^2, and the exact term one of y.
    np.testing.assert_allclose(
        terms, work[layout.TERMS] + data[layout.OBSERVED] * squares / 2, atol=0.15
    )
    assert terms.sum() == pytest.approx(total)
