"""The joint sampler on paths with correlated shocks."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv.engine.univariate.leapfrog import Leapfrog, WhitenedSlope
from pymc_sv.graph.nodes import UnsupportedModelError
from pymc_sv.sampling.choose import choose_steps
from tests.declared import Declared
from tests.geweke import assert_invariant, failures, one_step_statistics, plant
from tests.helpers import QUIET, assert_same_means, scattered_point

N, K = 9, 2
Y = np.cos(1.0 + 2.0 * np.arange(N * K)).reshape(N, K)


def root(r, sd):
    return sd[:, None] * pt.stack([pt.stack([1.0, 0.0]), pt.stack([r, pt.sqrt(1 - r**2)])])


def ours(r, sd):
    correlation = np.eye(K) + r * (1 - np.eye(K))
    mu, phi = pm.Normal("mu", 0, 0.5, shape=K), pm.Uniform("phi", 0.2, 0.9, shape=K)
    return sv.LogVolatilities("h", mu, phi, sd, correlation=correlation, shape=(N, K))


def walk(r, sd):
    start = pm.MvNormal.dist(np.zeros(K), np.eye(K))
    return pm.MvGaussianRandomWalk(
        "h", np.full(K, 0.1), chol=root(r, sd), init_dist=start, steps=N - 1
    )


def root_first(r, sd):
    return pm.Normal("mu", shape=K) + (pm.Normal("z", shape=(N, K)) @ root(r, sd).T).cumsum(0)


def root_last(r, sd):
    return pm.Normal("mu", shape=K) + pm.Normal("z", shape=(N, K)).cumsum(0) @ root(r, sd).T


def time_last(r, sd):
    return (root(r, sd) @ pm.Normal("z", 0.2, 2, shape=(K, N))).cumsum(1).T


def normal_shocks(r, sd):
    return pm.MvNormal("z", np.zeros(K), chol=root(r, sd), shape=(N, K)).cumsum(0)


def scan(r, sd):
    first, slopes = pm.Normal("first", shape=K), np.array([[0.7, 0.1], [-0.2, 0.5]])
    given = [pm.Normal("z", shape=(N - 1, K))], [first], [root(r, sd)]
    rest = pytensor.scan(lambda e, x, low: slopes @ x + low @ e, *given, return_updates=False)
    return pt.concatenate([first[None], rest])


def declared(paths, heavy=False):
    def declare(data):
        h = paths(pm.Uniform("r", -0.3, 0.97), pm.Gamma("sd", 5, 12, shape=K))
        if heavy:
            sv.Returns("y", h, nu=pm.Uniform("nu", 3, 12, shape=K), zeros="keep", observed=data)
        else:
            pm.Normal("y", 0, pt.exp(h / 2), observed=data)

    return declare


def model_of(paths, **options):
    with pm.Model() as model:
        declared(paths, **options)(Y)
    return model


def joint(model):
    (step,) = choose_steps(model, "auto")[1]
    assert step.binding.view.kind == "correlated" and set(step.vars) == set(model.value_vars)
    return step


@pytest.mark.parametrize(
    "paths", [ours, walk, root_first, root_last, time_last, normal_shocks, scan]
)
def test_each_spelling_has_the_models_own_density(paths):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        step, logp = joint(model := model_of(paths)), model.compile_logp()
        own, gaps = [x.name for x in step.binding.view.own], []
        for point in (scattered_point(model, seed) for seed in range(2)):
            state = step.binding.bind(point)
            # The state is affine in the variables, so unit steps give the Jacobian.
            columns = [
                step.binding.bind(point | {x: point[x] + unit.reshape(point[x].shape)}).h - state.h
                for x in own
                for unit in np.eye(point[x].size)
            ]
            value = step.target.value(state.h, state.z, state.theta)
            gaps.append(value + np.linalg.slogdet(columns)[1] - logp(point))
    assert np.ptp(gaps) < 1e-6


def test_the_slope_is_that_of_the_whitened_density():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        step = joint(model := model_of(ours, heavy=True))
        step.set_rng(np.random.default_rng(0))
        z = step.binding.coordinates.pack(step.step(model.initial_point())[0])
    slope = WhitenedSlope(step.chain.updates[-1].parametrisation)
    rises = [
        slope(step.target, z + x)[0] - slope(step.target, z - x)[0] for x in 1e-5 * np.eye(z.size)
    ]
    np.testing.assert_allclose(slope(step.target, z)[1], np.divide(rises, 2e-5), atol=2e-3)


def test_the_slope_holds_near_a_singular_matrix():
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model() as model:
        low, *_ = pm.LKJCholeskyCov("root", n=K, eta=1, sd_dist=pm.HalfNormal.dist(shape=K))
        start = pm.MvNormal.dist(np.zeros(K), np.eye(K))
        h = pm.MvGaussianRandomWalk("h", np.zeros(K), chol=low, init_dist=start, steps=N - 1)
        pm.Normal("y", 0, pt.exp(h / 2), observed=Y)
        (step := joint(model)).set_rng(np.random.default_rng(0))
        step.step(model.initial_point())
    slope, z = WhitenedSlope(step.chain.updates[-1].parametrisation), np.array([-2, 0.13, -4.5])
    rises = [slope(step.target, z + x)[0] - slope(step.target, z - x)[0] for x in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slope(step.target, z)[1], np.divide(rises, 2e-5), atol=0.02)


def student_shocks(r, sd):
    return (pm.StudentT("z", nu=5, shape=(N, K)) @ root(r, sd).T).cumsum(0)


def growing_scale(r, sd):
    return (pm.Normal("z", 0, np.linspace(1, 2, N)[:, None], shape=(N, K)) @ root(r, sd).T).cumsum(
        0
    )


@pytest.mark.parametrize("paths", [student_shocks, growing_scale])
def test_other_recursions_are_refused(paths):
    with pytest.raises(UnsupportedModelError, match="No step takes 'z'"):
        sv.JointSampler("z", model=model_of(paths))


def test_too_many_series_and_other_steps_are_refused_by_name():
    with pytest.raises(UnsupportedModelError, match=r"Use sv\.JointSampler"):
        sv.BlockMH("h", model=model_of(ours))
    with pm.Model(), pytest.raises(UnsupportedModelError, match="24 at most"):
        sv.JointSampler(sv.LogVolatilities("h", 0, 0.9, 1, correlation=np.eye(25), shape=(N, 25)))


@pytest.mark.slow
@pytest.mark.parametrize("paths, heavy", [(ours, True), (root_last, False)])
def test_invariance(paths, heavy):
    assert_invariant(Declared(declared(paths, heavy), (N, K)), joint, length=20)


@pytest.mark.slow
def test_power_a_trajectory_without_its_energy_fails(monkeypatch):
    # Planted during warm-up, the fault would shrink the step until the trajectory hid it.
    def spoil():
        plant(monkeypatch, Leapfrog, "propose", lambda correction, *_: 0.0 * correction)

    # It draws the parameters in by about a tenth of a change's sd, so 4,000 steps give t near 7.
    assert failures(one_step_statistics(Declared(declared(root_last), (N, K)), joint, 4000, spoil))


@pytest.mark.slow
def test_agreement_with_nuts():
    model, options = model_of(root_first), QUIET | {"chains": 1, "draws": 1000, "tune": 500}
    ours, nuts = (sv.sample(model, step, **options) for step in ("auto", "nuts"))
    assert_same_means(ours, nuts, ["r", "sd", "mu"])


def test_new_data_must_still_be_a_correlation_matrix():
    matrix = np.array([[1.0, 0.5], [0.5, 1.0]])
    with pm.Model():
        given = pm.Data("correlation", matrix)
        h = sv.LogVolatilities("h", 0, 0.9, pm.HalfNormal("sd"), correlation=given, shape=(20, 2))
        pm.Normal("y", 0, pt.exp(h / 2), observed=np.cos(np.arange(40.0)).reshape(20, 2))
        options = {"chains": 1, "draws": 5, "tune": 5, **QUIET}
        assert "path_accept" in sv.sample(**options).sample_stats
        pm.set_data({"correlation": 4 * matrix})
        with pytest.raises(ValueError, match="no correlation matrix"):
            sv.sample(**options)
