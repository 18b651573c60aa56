"""The joint-distribution test for panels and for the factor model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv.distributions.factor_returns import FactorReturns
from pymc_sv.engine.factor import columns, common, given_factors, target
from pymc_sv.engine.panel import adaptation
from pymc_sv.kernels.moves.candidates import Candidates
from pymc_sv.kernels.moves.loadings import EachRow
from pymc_sv.kernels.moves.local_laplace import LocalLaplace
from pymc_sv.kernels.moves.series import EachSeries
from pymc_sv.kernels.targets.layout import RESIDUAL
from tests.declared import Declared
from tests.geweke import assert_invariant, failures, geweke_statistics, one_step_statistics, plant

pytestmark = pytest.mark.slow
N, K = 14, 3
# Large, so that a move which ignored them would fail.
FLOORS = np.array([0.0, 0.1, 0.5])


def hierarchy(data):
    spread, centre = pm.Gamma("spread", 5, 10), pm.Normal("centre", -1, 0.3)
    sigma, mu = pm.LogNormal("sigma", centre, spread, shape=K), pm.Normal("mu", 0, 0.7, shape=K)
    h = sv.LogVolatilities("h", mu, pm.Uniform("phi", 0.2, 0.95), sigma, shape=(N, K))
    rho, mean = pm.Uniform("rho", -0.9, 0.3, shape=K), pm.Normal("mean", 0.2, 0.3, shape=K)
    sv.Returns("y", h, rho=rho, mean=mean, zero_threshold=0.2, observed=data)


def heavy_leverage(data):
    mu, nu = pm.Normal("mu", 0, 0.7, shape=K), pm.Uniform("nu", 3, 12, shape=K)
    h = sv.LogVolatilities("h", mu, 0.8, pm.Gamma("sigma", 5, 10), shape=(N, K))
    sv.Returns("y", h, rho=pm.Uniform("rho", -0.9, 0), nu=nu, zero_threshold=0.2, observed=data)


def built_in_walks(data):
    steps = pm.Gamma("sigma", 5, 20, shape=K)[:, None] * pm.Normal("z", shape=(K, N))
    h = pm.Deterministic("h", pm.Normal("level", shape=K)[:, None] + steps.cumsum(axis=1))
    pm.StudentT("y", nu=pm.Uniform("nu", 2, 9), sigma=pt.exp(h), observed=data)


def factor_model(data):
    mu, phi = pm.Normal("mu", -0.5, 0.5, shape=K), pm.Uniform("phi", 0.2, 0.9, shape=K + 2)
    sigma, scale = pm.Gamma("sigma", 5, 10), pm.Gamma("scale", 8, 10, shape=2)
    h = sv.LogVolatilities("h", mu, phi[:K], sigma, shape=(N, K))
    g = sv.LogVolatilities("g", 0, phi[K:], 0.6, shape=(N, 2))
    loadings, mean = pm.Normal("loadings", 0.3, scale, shape=(K, 2)), pm.Normal("mean", shape=K)
    FactorReturns("y", h, g, loadings, mean, False, floors=FLOORS, observed=data)


def positive_triangle(data):
    h = sv.LogVolatilities("h", pm.Normal("mu", -0.5, 0.5, shape=K), 0.7, 0.5, shape=(N, K))
    g = sv.LogVolatilities("g", 0, 0.8, 0.6, shape=(N, 2))
    loadings = pt.zeros((K, 2))[np.tril_indices(K, 0, 2)].set(pm.Gamma("free", 3, 4, shape=5))
    FactorReturns("y", h, g, loadings, np.zeros(K), False, observed=data)


def shaped_factors(data, leverage=True, heavy=True):
    h = sv.LogVolatilities("h", pm.Normal("mu", -0.5, 0.5, shape=K), 0.7, 0.5, shape=(N, K))
    g = sv.LogVolatilities("g", 0, 0.7, pm.Gamma("sigma", 6, 10), shape=(N, 2))
    shapes = {}
    if leverage:
        shapes["rho"] = pm.Uniform("rho", -0.9, 0.3, shape=K), pm.Uniform("g_rho", -0.9, -0.4)
    if heavy:
        shapes["nu"] = pm.Uniform("nu", 3, 12, shape=K), pm.Uniform("g_nu", 3, 12, shape=2)
    loadings, mean = pm.Normal("loadings", 0.3, 0.7, shape=(K, 2)), pm.Normal("mean", shape=K)
    FactorReturns("y", h, g, loadings, mean, False, floors=FLOORS, observed=data, **shapes)


def factors_with_leverage(data):
    shaped_factors(data, heavy=False)


def heavy_factors(data):
    shaped_factors(data, leverage=False)


def common_paths(data):
    h = sv.LogVolatilities("h", pm.Normal("mu", -0.5, 0.5, shape=K), 0.7, 0.5, shape=(N, K))
    g = sv.LogVolatilities("g", 0, 0.8, 0.6, shape=(N, 1))
    slow = sv.LogVolatility("slow", 0, pm.Uniform("phi", 0.3, 0.9), pm.Gamma("sd", 5, 10), shape=N)
    common = slow + sv.LogVolatility("day", 0, 0, pm.Gamma("day_sd", 5, 10), shape=N)
    nu = pm.Uniform("nu", 3, 12, shape=K), pm.Uniform("g_nu", 3, 12)
    given = pm.Normal("loadings", 0.3, 0.7, shape=(K, 1)), np.zeros(K), False
    FactorReturns("y", h, g, *given, nu=nu, floors=FLOORS, common=common, observed=data)


def joint(model):
    step = sv.JointSampler("h", sweeps=1)
    assert set(step.vars) == set(model.value_vars)
    return step


@pytest.mark.parametrize(
    "declare, shape, gaps",
    [
        (hierarchy, (N, K), (0, 3, 20)),
        (factor_model, (N, K), (0, 3, 9, 10, 11)),
        (heavy_leverage, (N, K), (4,)),
        (built_in_walks, (K, N), ()),
        (positive_triangle, (N, K), ()),
        (factors_with_leverage, (N, K), (3,)),
        (heavy_factors, (N, K), (3,)),
        (shaped_factors, (N, K), (3,)),
        (common_paths, (N, K), (0, 3, 4, 5)),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_the_joint_sampler(declare, shape, gaps):
    assert_invariant(Declared(declare, shape, gaps), joint, chains=100, length=15)


def test_power_a_wrong_jacobian_of_the_carried_coordinates_fails(monkeypatch):
    # Warm-up could tune a faulty move until it hardly acts.
    def isolate():
        monkeypatch.setattr(EachSeries, "move", lambda *_: None)
        plant(monkeypatch, LocalLaplace, "convert", lambda log_jacobian, *_: -log_jacobian)

    assert failures(one_step_statistics(Declared(hierarchy, (N, K)), joint, 500, isolate))


def test_power_candidates_without_their_density_fail(monkeypatch):
    plant(monkeypatch, Candidates, "draw", lambda _, offer, *__: offer.log_proposals.fill(0))
    assert failures(geweke_statistics(Declared(hierarchy, (N, K)), joint, length=25))


FACTOR_FAULTS = {
    "rows": (EachRow, "propose", lambda ratio, *_: 0.4 * ratio),
    "shared": (columns, "path_density", lambda value, *_: 0.4 * value),
    "scales": (columns, "level_terms", lambda terms, *_: (terms[0] + 0.5, terms[1])),
}
OTHER_MOVES = {
    "rows": [(columns.ColumnUpdate, "move"), (EachSeries, "move_series")],
    "shared": [(EachRow, "move"), (columns.ColumnUpdate, "_mix"), (columns.ColumnUpdate, "scale")],
    "scales": [(EachRow, "move"), (columns.ColumnUpdate, "_mix")],
}


@pytest.mark.parametrize("is_faulty", [False, True], ids=["right", "faulty"])
@pytest.mark.parametrize("move, count", [("rows", 1000), ("shared", 1000), ("scales", 4000)])
def test_a_factor_move_alone(monkeypatch, move, count, is_faulty):
    def isolate():
        for owner, name in OTHER_MOVES[move]:
            monkeypatch.setattr(owner, name, lambda *_: None)
        if is_faulty:
            plant(monkeypatch, *FACTOR_FAULTS[move])

    found = one_step_statistics(Declared(factor_model, (N, K)), joint, count, isolate)
    assert found and bool(failures(found)) == is_faulty, found


def test_power_factors_that_ignore_leverage_fail(monkeypatch, untried):
    right = target.given_paths
    monkeypatch.setattr(target, "given_paths", lambda h, scales, _: right(h, scales, None))
    assert failures(geweke_statistics(Declared(factors_with_leverage, (N, K)), joint, length=25))


def test_power_common_paths_that_miscount_the_returns_fail(monkeypatch):
    def miscounted(_, factors, state):
        factors.common.returns.data[RESIDUAL] *= np.sqrt((K + 1) / K)

    plant(monkeypatch, common, "_observe", miscounted)
    assert failures(one_step_statistics(Declared(common_paths, (N, K)), joint, 1000))


def test_power_factors_that_ignore_heavy_tails_fail(monkeypatch):
    right = given_factors._draw_scales
    monkeypatch.setattr(given_factors, "_draw_scales", lambda *given: 0.3 * right(*given))
    assert failures(geweke_statistics(Declared(heavy_factors, (N, K)), joint, length=25))


@pytest.fixture
def always_cautious(monkeypatch):
    """Make every series test blocks and near candidates, in several rounds."""
    monkeypatch.setattr(adaptation, "_CAUTIOUS_SHARES", (1.0, 1.0))
    monkeypatch.setattr(adaptation, "_POOR_RATE", 1.0)


@pytest.mark.parametrize("declare", [factor_model, heavy_leverage], ids=lambda x: x.__name__)
def test_cautious_sweeps(always_cautious, declare):
    assert_invariant(Declared(declare, (N, K), (0, 3, 9)), joint, length=25)


def test_power_near_candidates_that_drift_fail(always_cautious, monkeypatch):
    def drift(_, offer, stream, i):
        offer.points[i, 1:] += 0.3 * offer.walk_scales[i]

    plant(monkeypatch, Candidates, "draw", drift)
    assert failures(geweke_statistics(Declared(factor_model, (N, K)), joint, length=25))
