"""A step's target is tried against the model's own density, whatever the proofs say."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv.graph import conditional, factor, gaussian, observations, panel, paths, rows, trial
from pymc_sv.graph.nodes import UnsupportedModelError
from pymc_sv.sampling.choose import choose_steps
from tests import macro
from tests.generator import density_and_jacobian
from tests.helpers import scattered_point

N, BREAK = 14, 10
Y = np.cos(1.0 + 2.0 * np.arange(N))


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def assert_exact(step, model):
    logp, points = model.compile_logp(), [scattered_point(model, seed) for seed in range(3)]
    assert {x.name for x in step.vars} == set(points[0])
    assert np.ptp([density_and_jacobian(step, x) - logp(x) for x in points]) < 1e-5


def walk(scale):
    with pm.Model() as model:
        shocks = pm.Normal("e", 0, pm.HalfNormal("s") * scale, shape=N)
        pm.Normal("y", 0, pt.exp(pm.Deterministic("h", shocks.cumsum()) / 2), observed=Y)
    return model


def concatenated():
    return walk(pt.concatenate([pt.full(BREAK, 0.05), pt.full(N - BREAK, 1.0)]))


def custom_logp():
    def dist(sd, size):
        return pm.Normal.dist(0, sd, size=size).cumsum()

    def logp(h, sd):
        steps = pm.logp(pm.Normal.dist(0, sd), pt.diff(h))
        return pm.logp(pm.Normal.dist(0, 10), h[0]) + steps.sum()

    with pm.Model() as model:
        h = pm.CustomDist("h", pm.HalfNormal("s"), dist=dist, logp=logp, shape=N)
        pm.Normal("y", 0, pt.exp(h / 2), observed=Y)
    return model


def student_returns(shape=(N,)):
    with pm.Model() as model:
        make = sv.LogVolatility if len(shape) == 1 else sv.LogVolatilities
        h = make("h", pm.Normal("mu"), 0.9, pm.HalfNormal("s"), shape=shape)
        pm.StudentT("y", nu=5, mu=0.3, sigma=3 * pt.exp(h / 2), observed=np.resize(Y, shape))
    return model


def test_a_concatenated_scale_gets_the_kernels():
    step = sv.JointSampler("h", model=(model := concatenated()))
    assert step.binding.view.kind == "tabled"
    assert_exact(step, model)


def test_a_path_with_its_own_logp_is_sampled_on_that():
    step = sv.JointSampler("h", model=(model := custom_logp()))
    assert step.binding.view.link
    assert_exact(step, model)


def test_a_scale_of_zero_is_named():
    with pytest.warns(UserWarning, match=r"exactly zero, at the times \[3\]"):
        with pm.Model() as model:
            shocks = (
                pm.HalfNormal("s") * np.where(np.arange(N) == 3, 0, 1.0) * pm.Normal("z", shape=N)
            )
            pm.Normal("y", 0, pt.exp(shocks.cumsum() / 2), observed=Y)
        assert not choose_steps(model, "auto")[1]


def test_paths_longer_than_their_returns_get_a_step_each():
    with pm.Model() as model:
        for k in range(2):
            h = sv.LogVolatility(f"h{k}", pm.Normal(f"mu{k}"), 0.9, 0.3, shape=N + 5)
            pm.Normal(f"y{k}", 0, pt.exp(h[:N] / 2), observed=Y)
    assert [type(x) for x in choose_steps(model, "auto")[1]] == [sv.JointSampler] * 2


def plant_first_piece_holds_throughout(monkeypatch):
    monkeypatch.setattr(rows, "_within", lambda *given: pt.constant(False))


def plant_a_logp_is_overlooked(monkeypatch):
    monkeypatch.setattr(paths, "has_own_logp", lambda laws: False)


def plant_a_shift_is_lost(monkeypatch):
    right = observations.View.coordinate
    monkeypatch.setattr(
        observations.View, "coordinate", lambda self, shift, *rest: right(self, {}, *rest)
    )


def plant_a_mean_is_lost(monkeypatch):
    right = conditional.Viewpoint.profiles
    monkeypatch.setattr(
        conditional.Viewpoint, "profiles", lambda self: (pt.zeros(()), right(self)[1])
    )


def plant_the_start_is_a_step(monkeypatch):
    monkeypatch.setattr(paths, "Dynamics", lambda *x, right=paths.Dynamics: right(*x[:4], x[2]))


@pytest.mark.parametrize(
    "plant, declare",
    [
        (plant_a_logp_is_overlooked, custom_logp),
        (plant_a_shift_is_lost, student_returns),
        (plant_a_mean_is_lost, student_returns),
        (plant_the_start_is_a_step, student_returns),
    ],
)
def test_after_a_faulty_proof_the_model_s_own_density_serves(monkeypatch, plant, declare):
    plant(monkeypatch)
    assert_exact(sv.JointSampler("h", model=(model := declare())), model)
    with pytest.raises(UnsupportedModelError, match="own density is not the one"):
        sv.BlockMH("h", model=model)
    monkeypatch.setattr(trial.Trial, "passes", lambda *given: True)
    with pytest.raises(AssertionError):
        assert_exact(sv.JointSampler("h", model=model), model)


def test_a_faulty_change_of_variables_is_refused(monkeypatch):
    plant_first_piece_holds_throughout(monkeypatch)
    with pm.Model():
        scale = pt.concatenate([pt.full(BREAK, 0.05), pt.full(N - BREAK, 1.0)])
        h = pm.Deterministic("h", (scale * pm.Normal("z", shape=N)).cumsum())
        pm.Normal("y", 0, pt.exp(h / 2), observed=Y)
        with pytest.raises(UnsupportedModelError, match="graph of 'h'"):
            sv.JointSampler(h)


def test_a_faulty_scale_of_the_shocks_is_stopped(monkeypatch):
    plant_first_piece_holds_throughout(monkeypatch)
    assert_exact(sv.JointSampler("h", model=(model := concatenated())), model)


def test_new_data_are_tried_again(monkeypatch):
    plant_a_mean_is_lost(monkeypatch)
    with pm.Model() as model:
        h = sv.LogVolatility("h", pm.Normal("mu"), 0.9, 0.3, shape=N)
        pm.Normal("y", pm.Data("mean", np.zeros(N)), pt.exp(h / 2), observed=Y)
        joint, block = sv.JointSampler(h), sv.BlockMH(h)
        assert joint.binding.view.link
        pm.set_data({"mean": np.ones(N)})
    assert_exact(joint, model)
    for _ in range(2):
        with pytest.raises(UnsupportedModelError, match="own density is not the one"):
            block.step(model.initial_point())


def test_a_panel_is_tried(monkeypatch):
    sv.JointSampler("h", model=student_returns((N, 2)))
    monkeypatch.setattr(panel, "_constant", lambda _, x, *rest: pt.constant(4.0))
    with pytest.raises(UnsupportedModelError, match="own density is not the one"):
        sv.JointSampler("h", model=student_returns((N, 2)))


def test_a_factor_model_is_tried(monkeypatch):
    right = factor.factor_rule.dispatch

    def without_leverage(op, *parameters):
        seen = right(type(op))(op, *parameters)
        return seen._replace(sides=[x._replace(rho=None) for x in seen.sides])

    model = sv.build_factor_model(np.cos(np.arange(60.0) ** 2).reshape(20, 3), leverage=True)
    sv.JointSampler("h", model=model)
    without_leverage.dispatch = right
    monkeypatch.setattr(factor, "factor_rule", without_leverage)
    with pytest.raises(UnsupportedModelError, match="own density is not the one"):
        sv.JointSampler("h", model=model)


def test_a_band_is_tried(monkeypatch):
    monkeypatch.setattr(gaussian.Block, "band_width", lambda *given: 0)
    with pytest.raises(UnsupportedModelError, match="own density is not the one"):
        sv.GaussianBlock("trend", model=macro.trend_inflation(Y, macro.potential))


def test_a_filter_is_tried(monkeypatch):
    plant_the_start_is_a_step(monkeypatch)
    with pm.Model():
        start = pm.Normal.dist(0, 3)
        level = pm.GaussianRandomWalk("level", sigma=pm.HalfNormal("s"), init_dist=start, shape=N)
        pm.Normal("y", level, 0.5, observed=Y)
        with pytest.raises(UnsupportedModelError, match="own density is not the one"):
            sv.GaussianBlock(level)


def test_an_explosive_recursion_is_no_mismatch():
    with pm.Model():
        phi, z = pm.Normal("phi", 1.1, 0.1), pm.Normal("z", shape=400)
        h = pytensor.scan(lambda z, x, a: a * x + z, z, pt.zeros(()), phi, return_updates=False)
        pm.Normal("y", 0, pt.exp(pm.Deterministic("h", h) / 2), observed=np.resize(Y, 400))
        assert sv.JointSampler("h").binding.view.kind == "first_order"
