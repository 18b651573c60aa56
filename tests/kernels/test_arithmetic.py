import math

import numpy as np
import pytest

from pymc_sv.kernels.simd.arithmetic import dot, sum_of, sum_of_logs


@pytest.mark.parametrize("n", [0, 1, 7, 8, 15, 16, 17, 33, 1003])
def test_sums_of_every_length_and_alignment(n):
    a, b = np.random.default_rng(n).normal(size=(2, n + 1))
    a, b = a[1:], b[:-1]
    assert sum_of(a) == pytest.approx(math.fsum(a), abs=1e-12)
    assert dot(a, b) == pytest.approx(math.fsum(a * b), abs=1e-12)
    assert sum_of_logs(np.exp(10 * a)) == pytest.approx(10 * math.fsum(a), abs=1e-10)


@pytest.mark.parametrize("value", [1e-25, 1e25])
def test_the_running_product_stays_in_range(value):
    assert sum_of_logs(np.full(1007, value)) == pytest.approx(1007 * math.log(value))


@pytest.mark.parametrize("place", [0, 17, 34])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_nan_and_infinity_reach_the_total(place, value):
    x = np.ones(35)
    x[place] = value
    np.testing.assert_equal([sum_of(x), dot(x, x), sum_of_logs(x)], [value] * 3)
