import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_sv as sv
from pymc_sv.analysis.dates import future_index
from tests.helpers import QUICK, assert_standard, draws


def h_moments(trace, shock, steps):
    """Return each draw's mean and sd of h, so many steps ahead. None is an unknown shock."""
    mu, phi, sigma, rho = (draws(trace, name) for name in ("mu", "phi", "sigma", "rho"))
    rho, shock = (0.0, 0.0) if shock is None else (rho, shock)
    last = draws(trace, "h")[..., -1] if "h" in trace.posterior else draws(trace, "h_last")
    mean = mu + phi**steps * (last - mu) + phi ** (steps - 1) * sigma * rho * shock
    return mean, sigma * np.sqrt(
        (1 - phi ** (2 * steps)) / (1 - phi**2) - rho**2 * phi ** (2 * steps - 2)
    )


def last_shock(fit, y):
    return (y.iloc[-1] - draws(fit, "beta")[..., 0]) * np.exp(-draws(fit, "h")[..., -1] / 2)


def test_forecast_has_the_closed_form_moments(fit, crash):
    future = sv.forecast(fit, 200, random_seed=1).predictions
    assert (
        future["time"]
        .to_index()[:3]
        .equals(pd.DatetimeIndex(["2008-10-16", "2008-10-17", "2008-10-20"]))
    )
    assert not hasattr(fit, "predictions")
    for steps in (1, 5, 200):
        mean, sd = h_moments(fit, last_shock(fit, crash), steps)
        assert_standard((future["h"].values[..., steps - 1] - mean) / sd)
    assert_standard((future["y"].values - draws(fit, "beta")) * np.exp(-future["h"].values / 2))


@pytest.mark.parametrize("errors", ["t", "lognormal"])
def test_heavy_tails_with_a_summarised_path(reopened_fit, crash, errors):
    trace = reopened_fit(crash, leverage=True, errors=errors, keep_path="summary", draws=1500)
    future = sv.forecast(trace, 20, random_seed=1).predictions
    shock = (
        crash.iloc[-1]
        * np.exp(-draws(trace, "h_last") / 2)
        / np.sqrt(draws(trace, "y_lambda_last"))
    )
    mean, sd = h_moments(trace, shock, 1)
    assert_standard((future["h"].values[..., 0] - mean) / sd)
    residuals = future["y"].values * np.exp(-future["h"].values / 2)
    assert_standard(residuals)
    assert stats.kurtosis(residuals.ravel()) > 0.2


def test_a_last_gap_carries_no_leverage(reopened_fit, crash):
    trace = reopened_fit(crash.mask(crash.index == crash.index[-1]), leverage=True, draws=1500)
    mean, sd = h_moments(trace, None, 1)
    assert_standard(
        (sv.forecast(trace, 1, random_seed=1).predictions["h"].values[..., 0] - mean) / sd
    )


def test_lags_regressors_and_premium_enter_the_future_mean(reopened_fit):
    dates = pd.bdate_range("2020-01-01", periods=403)
    x = pd.DataFrame({"rate": np.cos(np.arange(403))}, dates)
    y = sv.simulate(
        dates[:400], mean=2 * x["rate"][:400], ar=[0.5, 0.2], premium=0.5, random_seed=1
    )["y"]
    trace = reopened_fit(y, ar=2, regressors=x, in_mean=True, draws=1000)
    with pytest.raises(ValueError, match=r"regressors \['rate'\]"):
        sv.forecast(trace, 3)
    future = sv.forecast(trace, 3, regressors=x, random_seed=1).predictions
    path = np.hstack([np.tile(y.to_numpy()[-2:], (1000, 1)), future["y"].values[0]])
    const, ar1, ar2, rate = draws(trace, "beta")[0].T[..., None]
    mean = const + ar1 * path[:, 1:-1] + ar2 * path[:, :-2] + rate * x["rate"].to_numpy()[400:]
    assert_standard(
        (path[:, 2:] - mean) * np.exp(-future["h"].values[0] / 2) - draws(trace, "premium").T
    )


def test_risk_measures_match_the_predictive_mixture(fit, crash):
    mean, sd = h_moments(fit, last_shock(fit, crash), 1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    volatility, beta = np.exp((mean[..., None] + sd[..., None] * nodes) / 2), draws(fit, "beta")
    average = lambda x: np.mean(x @ weights) / weights.sum()  # noqa: E731
    quantile = optimize.brentq(
        lambda q: average(stats.norm.cdf(q, beta, volatility)) - 0.01, -100, 0
    )
    z = (quantile - beta) / volatility
    shortfall = -average(beta * stats.norm.cdf(z) - volatility * stats.norm.pdf(z)) / 0.01
    var, es = (
        measure(fit, 0.01, 10, random_seed=1)
        for measure in (sv.value_at_risk, sv.expected_shortfall)
    )
    assert var[1] == pytest.approx(-quantile, rel=0.02)
    assert es[1] == pytest.approx(shortfall, rel=0.02)
    assert var.is_monotonic_increasing
    assert (es > var).all()
    assert len(sv.value_at_risk(sv.forecast(fit, 4), paths=100)) == 4
    with pytest.raises(ValueError, match=r"pass level=0\.01"):
        sv.value_at_risk(fit, 0.99)


def test_a_stock_model_is_read_from_its_graph(short):
    with pm.Model() as model:
        x = pm.GaussianRandomWalk(
            "x", sigma=pm.Exponential("size", 10), init_dist=pm.Normal.dist(0, 100), shape=300
        )
        pm.StudentT("r", nu=6, mu=0.1, lam=np.exp(-2 * x), observed=short)
    trace = sv.sample(model, **QUICK | {"draws": 1500})
    with pytest.raises(ValueError, match="Pass model="):
        sv.forecast(trace, 1)
    with model:
        h = sv.forecast(trace, 1, random_seed=1).predictions["h"].values[..., 0]
    future = sv.forecast(trace, 2, model=model, random_seed=1)
    expected = np.quantile(-future.predictions["y"].sum("time"), 0.95)
    assert sv.value_at_risk(future, 0.05)[2] == pytest.approx(expected)
    assert_standard(
        (h - 2 * draws(trace, "x")[..., -1] - np.log(6 / 4)) / (2 * draws(trace, "size"))
    )
    assert (
        stats.kstest(sv.filter_volatility(trace, model=model).table["pit"], "uniform").pvalue > 0.01
    )


def test_a_ready_made_model_needs_no_help_from_sample(short):
    model = sv.build_model(short, priors={"phi": 0.9})
    trace = pm.sample(
        step=sv.ASIS(model["h"], model=model), model=model, **QUICK | {"draws": 50, "tune": 10}
    )
    assert sv.forecast(trace, 2).predictions["y"].shape == (1, 50, 2)
    with pytest.raises(ValueError, match="not the series in this trace"):
        sv.forecast(trace, 2, model=sv.build_model(2 * short))


def test_analysis_inside_a_with_block_leaves_that_model_alone(fit, short):
    with sv.build_model(short) as model:
        names = set(model.named_vars)
        assert sv.forecast(fit, 2).predictions.sizes["time"] == 2
        assert sv.build_model(short, leverage=True).parent is None
    assert set(model.named_vars) == names


@pytest.mark.slow
def test_a_new_process_gets_the_same_answers_from_the_file(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    answers = (
        "sv.value_at_risk(fit, random_seed=1)[1], sv.log_likelihood(fit), "
        "sv.marginal_likelihood(fit, draws=20, random_seed=1).log_evidence"
    )
    script = f"import arviz, pymc_sv as sv; fit = arviz.from_netcdf('fit.nc'); print({answers})"
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert list(map(float, result.stdout.split())) == pytest.approx(eval(answers))


@pytest.mark.parametrize(
    "index, expected",
    [
        (pd.date_range("2020-01-31", periods=5, freq="ME"), ["2020-06-30", "2020-07-31"]),
        (pd.date_range("2020-01-01", periods=9).delete(3), ["2020-01-10", "2020-01-11"]),
        (
            pd.DatetimeIndex(["2009-09-01", "2009-10-01", "2009-11-02", "2009-12-01"]),
            ["2010-01-01", "2010-02-01"],
        ),
        (pd.Index([2001, 2003, 2005]), ["2007", "2009"]),
        (pd.Index(["a", "b", "c"]), ["1", "2"]),
    ],
)
def test_future_labels(index, expected):
    assert list(future_index(index, 2).astype(str)) == expected
