import numpy as np
import pytest

from pymc_sv.kernels.targets import places
from pymc_sv.kernels.targets.density import NOT_STUDENT, UNIT_VARIANCE, WITH_GRADIENT
from pymc_sv.kernels.targets.layout import GRADIENT, WORK_ROWS


@pytest.mark.parametrize("student, tail", [(UNIT_VARIANCE, 6.0), (NOT_STUDENT, 0.5)])
def test_the_gradient_is_that_of_the_density(student, tail):
    rng, n = np.random.default_rng(0), 30
    h, v, y = rng.normal(size=(3, n)) * [[0.3], [1], [1]]
    observed = np.arange(n) != 4
    data = np.array([y * observed, observed, np.zeros(n)])
    theta = np.array([0.1, 0.8, 0.4, 0.0, 1.0, -0.6, tail, 0.0, 0.0])
    room, work = np.zeros((places.ROOM_ROWS, n)), np.zeros((WORK_ROWS, n))

    def value(x):
        return places.log_density(x, v, data, theta, student, WITH_GRADIENT, room, work)

    differences = [(value(h + x) - value(h - x)) / 2e-6 for x in 1e-6 * np.eye(n)]
    value(h)
    np.testing.assert_allclose(work[GRADIENT], differences, atol=1e-3)
