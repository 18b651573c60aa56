import numpy as np
import pytest

from pymc_sv.kernels.targets.errors.student import NOT_STUDENT, UNIT_VARIANCE
from pymc_sv.kernels.targets.layout import GRADIENT, WITH_GRADIENT, WORK_ROWS
from pymc_sv.kernels.targets.mixing import GivenMixing
from pymc_sv.kernels.targets.target import Returns


@pytest.mark.parametrize("student, tail", [(UNIT_VARIANCE, 6.0), (NOT_STUDENT, 0.5)])
def test_the_gradient_is_that_of_the_density(student, tail):
    rng, n, law = np.random.default_rng(0), 30, GivenMixing(student)
    law.resize(n)
    h, law.v, y = rng.normal(size=(3, n)) * [[0.3], [1], [1]]
    observed = np.arange(n) != 4
    returns = Returns(data=np.array([y * observed, observed, np.zeros(n)]))
    theta, work = np.array([0.1, 0.8, 0.4, 0.0, 1.0, -0.6, tail]), np.zeros((WORK_ROWS, n))

    def value(x):
        return law.log_density(x, theta, theta, returns, WITH_GRADIENT, work)

    differences = [(value(h + x) - value(h - x)) / 2e-6 for x in 1e-6 * np.eye(n)]
    value(h)
    np.testing.assert_allclose(work[GRADIENT], differences, atol=1e-3)
