import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import pymc_sv as sv
from pymc_sv._compat import get_group, new_trace
from pymc_sv.engine.gaussian import band, kalman, together
from pymc_sv.graph import factorisations
from pymc_sv.kernels.linalg.solver import ROOT
from pymc_sv.kernels.simd.variates import new_stream
from pymc_sv.kernels.targets import layout
from pymc_sv.sampling.choose import choose_steps
from tests import macro
from tests.declared import Declared
from tests.geweke import assert_invariant, failures, geweke_statistics, plant
from tests.helpers import (
    QUIET,
    assert_mean,
    assert_same_means,
    assert_standard,
    draws,
)

N = 12
X = np.column_stack([np.ones(N), np.cos(np.arange(N))])
ONE = {**QUIET, "chains": 1, "tune": 200, "draws": 300}


@pytest.mark.parametrize("width", [0, 1, 3, 8])
def test_a_band_gives_the_law_and_its_moments(width):
    rng = np.random.default_rng(width)
    root = np.triu(np.tril(rng.normal(size=(9, 9))), -width) + 3 * np.eye(9)
    precision, linear, solver = root @ root.T, rng.normal(size=9), band.Band(9, width)
    solver.reference += 1
    normal = solver.solve(lambda x: (linear @ x - x @ precision @ x / 2, linear - precision @ x))
    covariance = np.linalg.inv(precision)
    np.testing.assert_allclose(normal.mean, covariance @ linear)
    expected = (linear @ covariance @ linear + np.linalg.slogdet(covariance)[1]) / 2
    assert normal.log_integral == pytest.approx(expected)
    spread = np.cov(solver.points(normal).T, bias=True)
    np.testing.assert_allclose(spread[precision != 0], covariance[precision != 0], atol=1e-9)


@pytest.mark.parametrize("g", [-5, -20, -28, -40, -65])
def test_a_stiff_band_is_accurate_or_gives_none(g):
    y, solver = np.cos(np.arange(50.0)), band.Band(50, 1)
    solver.reference = y

    def density(x):
        pull = np.exp(-g) * np.diff(x)
        value = -(pull @ np.diff(x) + 49 * g + (x - y) @ (x - y)) / 2
        return value, y - x + np.diff(np.r_[0, pull, 0])

    steps = np.diff(np.eye(50), axis=0)
    covariance, moves = steps @ steps.T + np.exp(g) * np.eye(49), np.diff(y)
    exact = -(moves @ np.linalg.solve(covariance, moves) + np.linalg.slogdet(covariance)[1]) / 2
    normal = solver.solve(density)
    assert normal.log_integral == pytest.approx(exact, abs=0.05) if normal else g < -30


def trend(data):
    g = sv.LogVolatility("g", -1, 0.8, pm.Gamma("g_sd", 5, 10), shape=N)
    h = sv.LogVolatility("h", pm.Normal("mu", -0.5, 0.5), 0.7, 0.5, shape=N)
    level = pm.Deterministic("trend", pt.cumsum(pt.exp(g / 2) * pm.Normal("z", shape=N)))
    pm.Normal("y", level, pt.exp(h / 2), observed=data)


def drifting(data):
    steps = pm.Gamma("drift", 3, 10, shape=2) * pm.Normal("z", shape=(N, 2))
    beta = pm.Deterministic("trend", pm.Normal("start", shape=2) + steps.cumsum(axis=0))
    sv.Returns("y", np.zeros(N), mean=(beta * X).sum(axis=1), zeros="keep", observed=data)


def drifting_in_two_series(data):
    steps = pm.Gamma("drift", 3, 10, shape=2) * pm.Normal("z", shape=(N, 2))
    beta = pm.Deterministic("trend", pm.Normal("start", shape=2) + steps.cumsum(axis=0))
    pm.Normal("y", beta * X, observed=data)


def table(data):
    coefficients = pm.Normal("trend", 0.2, pm.Gamma("tightness", 5, 10), shape=(2, 3))
    root = np.linalg.cholesky(0.3 * np.eye(3) + 0.7)
    pm.MvNormal("y", pt.dot(X, coefficients), chol=root, observed=data)


def block(model):
    step = sv.GaussianBlock("trend")
    assert set(step.vars) == set(model.value_vars)
    return step


@pytest.mark.slow
@pytest.mark.parametrize(
    "declare, shape, gaps",
    [
        (trend, (N,), ()),
        (drifting, (N,), (2,)),
        (drifting_in_two_series, (N, 2), ()),
        (table, (N, 3), ()),
    ],
)
def test_invariance(declare, shape, gaps):
    assert_invariant(Declared(declare, shape, gaps), block, length=20)


@pytest.mark.slow
def test_power_a_wrong_test_of_the_paths_together_fails(monkeypatch):
    plant(monkeypatch, together.Strand, "density", lambda value, _, z, *__: value + z.sum())
    assert failures(geweke_statistics(Declared(trend, (N,)), block, length=20))


@pytest.mark.slow
def test_invariance_of_a_table_read_through_its_product(monkeypatch):
    monkeypatch.setattr(factorisations, "_NARROWEST_TABLE", 0)
    world = Declared(table, (N, 3))
    with world.model:
        assert isinstance(block(world.model)._law, factorisations.BandedTable)
    assert_invariant(world, block, length=20)


@pytest.mark.slow
def test_power_a_wrong_relaxation_fails(monkeypatch, untried):
    plant(monkeypatch, band.Band, "whiten", lambda u, *_: 0.5 * u)
    assert failures(geweke_statistics(Declared(table, (N, 3)), block, length=20))


@pytest.mark.slow
def test_invariance_by_columns(monkeypatch):
    monkeypatch.setattr(factorisations, "_WIDEST_WITHOUT_COLUMNS", 0)
    monkeypatch.setattr(factorisations, "_WIDEST_FOR_PARAMETERS", 0)
    monkeypatch.setattr(factorisations, "_WIDEST", 0)
    assert_invariant(Declared(table, (N, 3)), block, length=20)


@pytest.mark.slow
def test_power_a_wrong_integral_fails(monkeypatch, untried):
    solve = band.Band.law_of

    def with_less_determinant(*given):
        normal = solve(*given)
        return normal and normal._replace(
            log_integral=normal.log_integral + 0.1 * np.log(normal.factor[ROOT]).sum()
        )

    monkeypatch.setattr(band.Band, "law_of", with_less_determinant)
    assert failures(geweke_statistics(Declared(drifting_in_two_series, (N, 2)), block, length=20))


@pytest.mark.slow
def test_power_a_batch_without_its_proposals_density_fails(monkeypatch):
    test = kalman.BatchUpdate._test
    monkeypatch.setattr(kalman.BatchUpdate, "_test", lambda *given: test(*given[:-1], 0.0))
    assert failures(geweke_statistics(Declared(drifting, (N,)), block, length=20))


@pytest.mark.parametrize("r", [1, 7])
def test_the_filter_gives_each_candidates_law(r):
    rng, n = np.random.default_rng(r), 5
    y, loadings, weights = rng.normal(size=n), rng.normal(size=(n, r)), rng.gamma(2, size=n)
    y[2] = weights[2] = 0.0
    thetas, solver = rng.uniform(0.2, 1, (3, layout.EXTRAS + 5 * r)), kalman.Kalman(n, r)
    thetas[1, layout.EXTRAS + 2 * r] = 1e-30
    solver.load(y, loadings, weights)
    design = block_diag(*loadings * np.sqrt(weights)[:, None])
    for theta, found in zip(thetas, solver.log_marginals(thetas), strict=True):
        drift, phi, sigma, start, start_sd = theta[layout.EXTRAS :].reshape(5, r)
        spread = np.linalg.inv(np.eye(n * r) - np.kron(np.eye(n, k=-1), np.diag(phi)))
        mean = spread @ np.r_[start, np.tile(drift, n - 1)]
        root = spread * np.r_[start_sd, np.tile(sigma, n - 1)]
        law = multivariate_normal(design @ mean, design @ root @ root.T @ design.T + np.eye(n))
        expected = law.logpdf(y * np.sqrt(weights)) + n / 2 * np.log(2 * np.pi)
        assert found - theta[layout.LOG_PRIOR] == pytest.approx(expected)
    pull = root @ root.T @ design.T @ np.linalg.inv(law.cov)
    mean = mean + pull @ (y * np.sqrt(weights) - law.mean)
    whitening = np.linalg.cholesky(np.linalg.inv(root @ root.T - pull @ design @ root @ root.T))
    stream = new_stream(rng)
    assert_standard(np.ravel([(solver.draw(stream, theta) - mean) @ whitening for _ in range(500)]))


def test_the_coefficient_step_follows_data_of_another_length():
    with pm.Model() as model:
        x = pm.Data("x", X)
        q = sv.DynamicCoefficients("q", [0, 0], 0.9, pm.HalfNormal("sd"), shape=x.shape)
        pm.Normal("y", (q * x).sum(axis=1), 1e-3, observed=pm.Data("data", np.sin(X[:, 1])))
        step = sv.CoefficientFFBS(q)
        assert isinstance(step, sv.GaussianBlock)
        for n in (N, 7):
            pm.set_data({"x": X[:n], "data": np.sin(X[:n, 1])})
            fitted = (step.step(model.initial_point())[0]["q"] * X[:n]).sum(axis=1)
            np.testing.assert_allclose(fitted, np.sin(X[:n, 1]), atol=5e-3)


def test_a_posterior_that_rounding_cuts_off_is_named(caplog):
    with pm.Model():
        level = macro.standard(pm.LogNormal("sd", -14, 3) * np.ones(N - 1), N)
        pm.Normal("y", level[:, None], observed=np.cos(X))
        sv.sample(step=sv.GaussianBlock("trend"), **ONE)
    assert caplog.text.count("posterior is cut off") == 1


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.slow
def test_a_trend_with_gaps_is_found_sampled_and_forecast():
    y = 3 + np.cumsum(0.3 * np.random.default_rng(0).normal(size=60)) + np.cos(np.arange(60.0) ** 2)
    y[[5, 30]] = np.nan
    trace = sv.sample(model := macro.trend_inflation(y, macro.standard), **ONE)
    assert "tree_depth" not in trace.sample_stats
    assert_mean(draws(trace, "y_unobserved")[..., 1] - draws(trace, "trend")[..., 30], 0.0)
    future = get_group(sv.forecast(trace, 2, model=model, random_seed=1), "predictions")
    assert_mean(np.tanh(future["y"].values[..., 1] - draws(trace, "trend")[..., -1]), 0.0)


@pytest.mark.slow
def test_drifting_coefficients_agree_with_nuts():
    rng = np.random.default_rng(1)
    model = macro.drifting_beta(rng.normal(size=30) + (x := rng.normal(size=30)), x)
    options = QUIET | {"chains": 2, "draws": 1500}
    ours, nuts = (
        sv.sample(model, **options),
        sv.sample(model, "nuts", target_accept=0.95, **options),
    )
    assert_same_means(ours, nuts, ["drift", "start", "mu", "sigma"])


@pytest.mark.slow
def test_dynamic_coefficients_behind_two_series_get_the_block():
    def declare(data):
        q = sv.DynamicCoefficients("trend", [0.5, 0], 0.8, pm.Gamma("sd", 5, 10), shape=(N, 2))
        pm.Normal("y", pt.stack([(q * X).sum(axis=1), q[:, 0]], axis=1), 0.7, observed=data)

    def chosen(model):
        (step,) = choose_steps(model, "auto")[1]
        assert isinstance(step, sv.GaussianBlock)
        return step

    assert_invariant(Declared(declare, (N, 2)), chosen, length=20)


def test_what_is_not_normal_is_refused_by_name():
    with macro.trend_inflation(np.sin(np.arange(N)), macro.potential) as model:
        pm.StudentT("survey", nu=4, mu=model["trend"], observed=np.ones(N))
        with pytest.raises(ValueError, match="'survey' is not that of a normal"):
            sv.GaussianBlock("trend")
        with pytest.raises(ValueError, match="bounded or discrete"):
            sv.GaussianBlock("h_sd")


def test_a_trend_through_a_potential_is_forecast_if_that_is_a_density():
    def unnormalised(size, n):
        trend = pm.Flat("trend", shape=n)
        pm.Potential("moves", -0.5 * ((pt.diff(trend) / size) ** 2).sum())
        return trend

    rng, y = np.random.default_rng(0), np.sin(np.arange(N))
    shapes = {"h": (N,), "g": (N - 1,), "trend": (N,), "h_sd": (), "g_sd": ()}
    posterior = {
        name: (["chain", "draw", f"{name}_dim_0"][: 2 + len(x)], rng.random((1, 4000, *x)))
        for name, x in shapes.items()
    }
    posterior["g_sd"] = (("chain", "draw"), np.full((1, 4000), 1e-9))
    posterior = xr.Dataset(posterior, {"chain": [0], "draw": range(4000)})
    trace = new_trace({"posterior": posterior, "observed_data": xr.Dataset({"y": ("y_dim_0", y)})})
    model = macro.trend_inflation(y, macro.potential)
    future = get_group(sv.forecast(trace, 2, model=model, random_seed=1), "predictions")
    level = np.concatenate([draws(trace, "trend")[..., -1:], future["trend"].values], axis=2)
    assert_standard((np.diff(level) * np.exp(-draws(trace, "g")[..., -1:] / 2)).ravel())
    assert_standard(((future["y"] - future["trend"]) * np.exp(-future["h"] / 2)).values.ravel())
    with pytest.raises(ValueError, match="not the density of its next value"):
        sv.forecast(trace, 2, model=macro.trend_inflation(y, unnormalised))


@pytest.mark.slow
@pytest.mark.parametrize("spelling", macro.TRENDS)
def test_trend_inflation_matches_the_reference(data_folder, spelling):
    reference = json.loads((data_folder / "reference_larger.json").read_text())["ucsv us"]
    prices = pd.read_csv(data_folder / "oecd_g7_cpi_1960_2013.csv")["us"].to_numpy()
    model = macro.trend_inflation(400 * np.diff(np.log(prices)), spelling)
    trace = sv.sample(model, **QUIET, chains=2, tune=500, draws=1000)
    for name, known in reference.items():
        values = draws(trace, name.removesuffix("_average"))
        values = values.reshape(2, 1000, -1).mean(axis=2)
        assert_mean(values, known["mean"], known["sd"] / np.sqrt(known["ess"]))
