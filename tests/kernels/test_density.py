import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_sv.engine.errors import Errors
from pymc_sv.kernels.moves import guides
from pymc_sv.kernels.moves.parametrisations import NonCentred
from pymc_sv.kernels.targets import layout, mixture
from pymc_sv.kernels.targets.errors.normal import Normal
from pymc_sv.kernels.targets.first_order import FirstOrder
from pymc_sv.kernels.targets.target import Returns, State, Target

LAWS = dict.fromkeys(x.law for x in Errors)


def log_density(h, data, theta, work):
    return Normal().with_first_order(h, data, theta, layout.VALUE, work)


def problem(seed, rho, n=40):
    rng = np.random.default_rng(seed)
    data = np.zeros((layout.DATA_ROWS, n))
    data[layout.OBSERVED] = rng.random(n) > 0.2
    data[layout.RESIDUAL] = rng.normal(size=n) * data[layout.OBSERVED]
    theta = np.array([0.1, 0.8, 0.5, 0.3, 1.2, rho, 6.0, 0, 0, 0, 0, 0])
    return 0.5 * rng.normal(size=n), data, theta, np.zeros((layout.WORK_ROWS, n))


def numerical_gradient(f, h):
    return np.array([(f(h + step) - f(h - step)) / 2e-6 for step in 1e-6 * np.eye(h.size)])


@pytest.mark.parametrize("law", LAWS)
@given(st.integers(0, 2**32), st.floats(-0.95, 0.95))
def test_gradient_matches_differences_and_the_approximation_touches_it(law, seed, rho):
    law, shapes = (
        law(),
        {"Skewed": [0.5, -0.3, 0.7, 0.1], "Generalised": [1.5]}.get(law.__name__, []),
    )
    h, data, theta, work = problem(seed, rho * law.has_normal_shock)
    theta[layout.TAIL :][: len(shapes)] = shapes
    expected = numerical_gradient(lambda x: law.with_first_order(x, data, theta, 0, work), h)
    total = law.with_first_order(h, data, theta, layout.WITH_CURVATURE, work)
    np.testing.assert_allclose(work[layout.GRADIENT], expected, atol=1e-5)
    assert work[layout.TERMS].sum() == pytest.approx(total)
    linear = mixture.Mixture(h, 10, is_exact=True)
    linear.pseudo = work[: layout.PSEUDO_ROWS]
    touching = numerical_gradient(lambda x: linear.linear_density(x, data, theta), h)
    np.testing.assert_allclose(touching, expected, atol=1e-5)


@pytest.mark.parametrize(
    "position, value", [(layout.SIGMA, -1), (layout.RHO, 1.2), (layout.START_SD, np.nan)]
)
def test_parameters_out_of_range_give_nan(position, value):
    h, data, theta, work = problem(0, -0.5)
    theta[position] = value
    assert np.isnan(log_density(h, data, theta, work))


def test_overflow_is_not_hidden():
    h, data, theta, work = problem(0, -0.5)
    h[data[layout.OBSERVED].argmax()] = -2000
    assert not np.isfinite(log_density(h, data, theta, work))


def test_moments_reproduce_the_transitions():
    h, data, theta, work = problem(1, -0.6)
    other, moments = theta * 0.9, np.zeros(guides.MOMENTS_SHAPE)
    change = log_density(h, data, other, work) - log_density(h, data, theta, work)
    guides.fill_moments(h, data, work, moments)
    assert guides.given_path(h[0], moments, other) - guides.given_path(
        h[0], moments, theta
    ) == pytest.approx(change)


@given(st.integers(0, 2**32), st.floats(0.2, 3), st.sampled_from([0.0, -0.6]))
def test_the_noncentred_likelihood_is_that_of_the_stretched_path(seed, factor, rho):
    h, data, theta, _ = problem(seed, rho)
    other = theta * 0.9
    other[layout.SIGMA] = factor * theta[layout.SIGMA]
    returns = Returns(law=Normal(), data=data)
    target, state = Target(path=FirstOrder(), returns=returns), State(theta, theta, h)
    held = NonCentred(h.size)
    expected = held.evaluate(target, state, other, other)
    held.hold(target, state)
    held.summarise(target, state)
    found = held.guide(target, state, other)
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
    law = mixture.Mixture(h, 10, is_exact=True)
    squares, terms = law.log_squares, law.trial_weights
    squares[:] = np.log(data[layout.RESIDUAL] ** 2 + 1e-30)
    total = law.evaluate(h, data, theta, False, 0)
    log_density(h, data, theta, work)
    # The mixture is a density of log y^2, and the exact term one of y.
    np.testing.assert_allclose(
        terms, work[layout.TERMS] + data[layout.OBSERVED] * squares / 2, atol=0.15
    )
    assert terms.sum() == pytest.approx(total)
