import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_sv.kernels.simd import elementary, variates


@numba.njit(error_model="numpy")
def both(x):
    """Apply exp and log in a vector loop, under the flags that the kernels use."""
    exps, logs = np.empty_like(x), np.empty_like(x)
    for i in range(x.size):
        exps[i], logs[i] = elementary.exp(x[i]), elementary.log(x[i])
    return exps, logs


@numba.njit
def circle_point(fraction):
    return elementary.circle_point(fraction)


def test_exp_and_log_are_accurate_over_their_whole_range():
    x = np.linspace(-708, 709, 200_001)
    np.testing.assert_allclose(both(x)[0], np.exp(x), rtol=1e-15)
    positive = np.concatenate([np.exp(x), 1 + np.linspace(-1e-3, 1e-3, 1001)])
    np.testing.assert_allclose(both(positive)[1], np.log(positive), rtol=1e-15)


def test_nan_and_overflow_are_kept():
    x = np.tile([np.nan, np.inf, -np.inf, 0.0, -1.0, 800.0, -800.0, 1e300], 20)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(both(x), [np.exp(x), np.log(x)], rtol=1e-15)


@given(st.floats(0, 1))
def test_circle_point(fraction):
    angle = 2 * np.pi * (fraction - 0.5)
    assert circle_point(fraction) == pytest.approx((np.cos(angle), np.sin(angle)), abs=2e-15)


def test_normal_variates_are_standard_and_independent():
    stream, x = variates.new_stream(np.random.default_rng(0)), np.empty((2, 500_001))
    for row in x:
        variates.fill_normal(stream, row)
    assert stats.kstest(x.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(x) > 4).sum()), x.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    half = x.shape[1] // 2
    for a, b in [(x[0], x[1]), (x[0, 1:], x[0, :-1]), (x[0, :half], x[0, half:-1])]:
        for power in (1, 2):
            assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize("log_ratio, accepted", [(np.nan, 0), (np.inf, 0), (-np.inf, 0), (0.0, 50)])
def test_a_ratio_that_is_not_finite_is_a_rejection(log_ratio, accepted):
    stream = variates.new_stream(np.random.default_rng(0))
    assert sum(variates.accepts(stream, log_ratio) for _ in range(50)) == accepted
