"""The kernels of the richer paths, against the declared model and dense algebra."""

import numpy as np
import pytest

import pymc_sv as sv
from pymc_sv.engine.univariate.target import NO_KNOTS
from pymc_sv.kernels.targets import layout
from tests.helpers import scattered_point


@pytest.mark.parametrize(
    "options", [{"order": 3}, {"components": 3}, {"state_dependent": True}], ids=str
)
def test_density_gradient_and_surrogate(short, options):
    model = sv.build_model(short[:15].mask(np.arange(15) == 4), leverage=True, **options)
    path = model["components" if "components" in options else "h"]
    step, point = sv.JointSampler(path, model=model), scattered_point(model)
    target, work = step.target, step.target.new_work()
    if "components" in options:
        point["phi_interval__"] = np.array([2.0, 0.5, -1.0])
    other = {name: 0.8 * value for name, value in point.items()}
    logp = model.compile_logp(mode="FAST_COMPILE")
    first, state = (step.binding.bind(x) for x in (other, point))
    change = target.value(state.h, state.z, state.theta) - target.value(
        first.h, first.z, first.theta
    )
    assert change == pytest.approx(logp(point) - logp(other))

    def density(h):
        return target.value(h, state.z, state.theta)

    expected = np.array(
        [(density(state.h + x) - density(state.h - x)) / 2e-6 for x in 1e-6 * np.eye(target.size)]
    )
    target.log_density(state.h, state.z, state.theta, layout.WITH_CURVATURE, work)
    np.testing.assert_allclose(work[layout.GRADIENT], expected, atol=1e-5)

    factor, paths = (
        np.zeros((target.path.solver.rows, target.size)),
        np.zeros((target.size + 1, target.size)),
    )
    log_jacobian = target.factorise(work, state.z, state.theta, NO_KNOTS, state.h, factor)
    for u, h in zip(np.eye(target.size + 1)[:, 1:].copy(), paths, strict=True):
        target.path.solver.colour(factor, u, h)
    root, (u, pulled) = (paths[1:] - paths[0]).T, np.zeros((2, target.size))
    np.testing.assert_allclose(
        np.linalg.solve(root @ root.T, paths[0] - state.h), expected, atol=1e-5
    )
    assert log_jacobian == pytest.approx(np.linalg.slogdet(root)[1])
    target.path.solver.whiten(factor, state.h, u)
    np.testing.assert_allclose(paths[0] + root @ u, state.h, atol=1e-10)
    target.path.solver.pull_back(factor, expected, pulled)
    np.testing.assert_allclose(pulled, root.T @ expected, atol=1e-10)
