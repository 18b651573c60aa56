"""Heston's variance: which spellings get its kernels, and that those are the model's density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv.engine.adaptation.learnt import HamiltonianPath
from pymc_sv.engine.adaptation.parameters import WalkUpdate
from pymc_sv.graph.binding import Binding, Plan
from pymc_sv.graph.model import read
from pymc_sv.kernels.moves.given_shocks import GivenShocks
from pymc_sv.kernels.targets.layout import CURVATURE, GRADIENT, WITH_GRADIENT
from pymc_sv.kernels.targets.square_root import SCALE, LogVariance, SquareRoot
from tests.declared import Declared
from tests.geweke import assert_invariant, failures, geweke_statistics, one_step_statistics, plant
from tests.helpers import QUIET

N = 16
Y = np.where(np.arange(N) == 5, 0.0, np.cos(np.arange(N)))


def variance(spread=pt.sqrt, start=None):
    level, sigma = pm.Uniform("level", 0.8, 1.5), pm.Uniform("sigma", 0.1, 0.2)
    return pm.EulerMaruyama(
        "v",
        1.0,
        lambda v, level, sigma: (0.4 * (level - v), sigma * spread(v)),
        (level, sigma),
        init_dist=pm.HalfNormal.dist(level) if start is None else start,
        shape=N,
        initval=np.ones(N),
    )


def plain(v, data):
    pm.Normal("y", 0, pt.sqrt(v), observed=data)


def scaled(v, data):
    pm.Normal("y", pm.Normal("premium") * v, pt.sqrt(v * pm.Gamma("unit", 8, 8)), observed=data)


def leverage(v, data):
    rho = pm.Uniform("rho", -0.9, -0.2)
    sv.Returns("y", pt.log(v), rho=rho, zero_threshold=0.3, observed=data)


def floored(v, data):
    pm.Normal("y", 0, pt.sqrt(v + 0.1), observed=data)


def folded(v, data):
    pm.Normal("y", 0, pt.sqrt(abs(v)), observed=data)


SPELLINGS = {
    "plain": (variance, plain, "square_root", True),
    "scaled": (lambda: variance(lambda v: (v / 2) ** 0.5), scaled, "square_root", True),
    "leverage": (lambda: variance(start=pm.Normal.dist(1, 0.2)), leverage, "square_root", True),
    "floored": (variance, floored, "square_root", False),
    "folded": (variance, folded, "square_root", False),
    "reflected": (lambda: variance(lambda v: pt.sqrt(abs(v))), plain, "graph", False),
    "another power": (lambda: variance(lambda v: v**0.7), leverage, "graph", False),
    "another start": (lambda: variance(start=pm.Laplace.dist(1, 0.1)), plain, "graph", False),
}


@pytest.mark.parametrize("path, series, kind, is_variance", SPELLINGS.values(), ids=SPELLINGS)
def test_the_target_is_the_models_density(path, series, kind, is_variance):
    with pm.Model() as model:
        series(path(), Y)
    binding = Binding(Plan(reading := read(model), reading.find_path("v")), owns_parameters=True)
    target, point = binding.target, model.initial_point()
    assert binding.view.kind == kind
    assert isinstance(target.returns.offset_profile, LogVariance) == is_variance
    assert binding.agrees(point)
    state, work = binding.bind(point | {"v": 1 + 0.3 * np.sin(np.arange(N))}), target.new_work()
    target.log_density(state.h, state.z, state.theta, WITH_GRADIENT, work)
    rises = [
        target.value(state.h + x, state.z, state.theta)
        - target.value(state.h - x, state.z, state.theta)
        for x in 1e-6 * np.eye(N)
    ]
    np.testing.assert_allclose(work[GRADIENT], np.array(rises) / 2e-6, atol=1e-5)


def test_one_visit_to_zero_does_not_pin_the_variance_there():
    with pm.Model() as model:
        sv.Returns("y", pt.log(variance()), zero_threshold=0.1, observed=Y)
        step = sv.JointSampler("v", rng=0)
    point, _ = step.step(model.initial_point())
    (learnt,) = (x.whitened for x in step.chain.updates if isinstance(x, HamiltonianPath))
    state = step.binding.bind(point)
    # The return behind the zero is then as small as its sd.
    state.h[5] = step.target.returns.y[5] = 1e-3
    learnt.learn(step.target, state, 20)
    assert learnt.pseudo[CURVATURE, 5] < 10


def world():
    def declare(data):
        sv.Returns("y", pt.log(variance()), rho=pm.Uniform("rho", -0.9, -0.2), observed=data)

    return Declared(declare, (N,))


@pytest.mark.slow
def test_invariance():
    assert_invariant(world(), lambda model: sv.JointSampler("v"), length=25)


@pytest.mark.slow
def test_power_a_missing_jacobian_fails(monkeypatch, untried):
    plant(monkeypatch, SquareRoot, "log_density", lambda value, _, h, *__: value - np.log(h).sum())
    assert failures(geweke_statistics(world(), lambda model: sv.JointSampler("v"), length=25))


@pytest.mark.slow
@pytest.mark.parametrize("is_faulty", [False, True])
def test_the_move_given_the_shocks_passes_alone_and_fails_without_its_jacobian(
    monkeypatch, is_faulty
):
    steps = []

    def make(model):
        steps.append(sv.JointSampler("v"))
        return steps[0]

    def isolate():
        chain = steps[0].chain
        chain.updates = [x for x in chain.updates if isinstance(x, WalkUpdate)][-1:]
        assert isinstance(chain.updates[0].parametrisation, GivenShocks)
        for name in ("hold", "evaluate") * is_faulty:
            plant(monkeypatch, GivenShocks, name, without_jacobian)

    def without_jacobian(value, _, target, state, z=None, theta=None):
        return value - (N - 1) * np.log((state.theta if theta is None else theta)[SCALE])

    assert bool(failures(one_step_statistics(world(), make, 1000, isolate))) == is_faulty


@pytest.mark.slow
def test_scales_near_zero_get_their_share():
    with pm.Model():
        scale = pm.HalfNormal("scale", 0.2)
        v = pm.EulerMaruyama(
            "v",
            1.0,
            lambda v, s: (0.2 * (1 - v), s * pt.sqrt(v)),
            (scale,),
            init_dist=pm.HalfNormal.dist(2.0),
            shape=N,
            initval=np.ones(N),
        )
        pm.Normal("y", 0, pt.sqrt(v), observed=np.cos(np.arange(N)))
        found = sv.sample(draws=40_000, chains=1, **QUIET).posterior["scale"].values
    # The density is flat so near zero.
    assert 0.07 < (found < 0.003).sum() / (found < 0.03).sum() < 0.13
