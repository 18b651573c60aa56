"""Skewed errors, realised variance and days without trades, from the density to the backtest."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group
from pymc_sv.batch.coverage import mean_test, shortfall_test
from pymc_sv.distributions.skew import Skew
from tests.declared import Declared
from tests.geweke import assert_invariant
from tests.helpers import QUIET, assert_mean, assert_standard, draws

TRUE = {"mu": -0.3, "phi": 0.95, "sigma": 0.25, "rho": -0.6, "skew": -0.5, "tails": 0.25}
ONE = {**QUIET, "chains": 1, "tune": 300, "draws": 600}


def johnson(skew, tails):
    tau, shift, sd, centre, _ = Skew.of(skew, tails, np)
    return stats.johnsonsu(-shift / tau, 1 / tau, -centre / sd, 1 / sd)


@pytest.fixture(scope="module")
def data():
    frame = sv.simulate(pd.bdate_range("2015-01-01", periods=900), **TRUE, random_seed=4)
    frame["realised"] = np.exp(frame["h"] - 0.3 + 0.4 * np.random.default_rng(5).normal(size=900))
    frame.iloc[[10, 11], 2], frame.iloc[20, 0], frame.iloc[30, 0] = np.nan, 0.0, np.nan
    return frame


@pytest.fixture(scope="module")
def trace(data):
    past = data.iloc[:800]
    return sv.fit(past["y"], leverage=True, errors="skew", realised=data["realised"], **ONE)


def test_the_skewed_law_is_johnsons_with_readable_parameters():
    law, y = johnson(-0.6, 0.3), np.array([-3.0, 0.0, 0.4, 2.0])
    assert law.stats("mv") == pytest.approx((0, 1))
    returns = sv.Returns.dist(np.zeros(4), skew=-0.6, tails=0.3, zero_threshold=0.2)
    expected = np.where(y, law.logpdf(y), np.log(law.cdf(0.2) - law.cdf(-0.2)))
    np.testing.assert_allclose(pm.logp(returns, y).eval(mode="FAST_COMPILE"), expected)
    sample = pm.draw(sv.Returns.dist(np.zeros(20_000), skew=-0.6, tails=0.3), random_seed=1)
    assert_standard(stats.norm.ppf(law.cdf(sample)))
    assert johnson(0.1, 0.02).stats("s") == pytest.approx(0.1, rel=0.01)
    assert johnson(0.0, 0.05).stats("k") == pytest.approx(4 * 0.05**2, rel=0.01)


@pytest.mark.slow
def test_the_joint_sampler_is_invariant_under_skew_leverage_and_zeros():
    def declare(data):
        h = sv.LogVolatility("h", pm.Normal("mu", 0, 0.7), 0.8, pm.Gamma("sigma", 5, 10), shape=16)
        shape = {"skew": pm.Normal("skew", -0.5, 0.5), "tails": pm.Gamma("tails", 5, 12)}
        rho, mean = pm.Uniform("rho", -0.9, 0), pm.Normal("mean", 0.2, 0.3)
        sv.Returns("y", h, rho=rho, mean=mean, zero_threshold=0.2, observed=data, **shape)

    assert_invariant(Declared(declare, (16,), (3,)), lambda _: sv.JointSampler("h"), length=25)


def test_a_fit_recovers_the_parameters(trace):
    assert "tree_depth" not in trace.sample_stats
    for name, value in (TRUE | {"realised_bias": -0.3, "realised_noise": 0.4}).items():
        assert abs(draws(trace, name).mean() - value) < 4 * draws(trace, name).std(), name


def test_both_filters_are_calibrated_under_skew(data):
    exact = sv.filter_volatility(data["y"], **TRUE)
    assert_standard(stats.norm.ppf(exact.table["pit"].dropna()))
    noisy = sv.log_likelihood(data["y"], method="particle", random_seed=1, **TRUE)
    assert abs(noisy - exact.log_likelihood) < 4 * noisy.se
    still = sv.log_likelihood(y := data["y"][40:], **TRUE | {"phi": 0.0, "sigma": 1e-4, "rho": 0.0})
    assert still == pytest.approx((johnson(-0.5, 0.25).logpdf(y * np.exp(0.15)) + 0.15).sum())


def test_a_realised_variance_informs_only_later_days(data, trace):
    new, filtered = data.iloc[800:], sv.filter_volatility(trace)
    assert np.corrcoef(filtered.table["h_mean"], data["h"][:800])[0, 1] > 0.9
    changed = new["realised"] * np.where(np.arange(100) == 50, 9, 1)
    first, second = (
        filtered.extend(new["y"], realised=x).table[800:] for x in (new["realised"], changed)
    )
    np.testing.assert_array_equal(first["log_density"][:51], second["log_density"][:51])
    assert second["predicted_volatility"].iloc[51] > 1.1 * first["predicted_volatility"].iloc[51]
    # One run's standard error rests on too few replicates for a normal bound, so pool several.
    runs = [sv.log_likelihood(trace, method="particle", random_seed=seed) for seed in range(6)]
    error = np.linalg.norm([x.se for x in runs]) / len(runs)
    assert abs(np.mean(runs) - sv.log_likelihood(trace)) < 4 * error


def test_forecasts_are_skewed(trace):
    future = get_group(sv.forecast(trace, 30, random_seed=1), "predictions")
    assert stats.skew((future["y"] * np.exp(-future["h"] / 2)).values.ravel()) < -0.2


@pytest.mark.slow
def test_the_two_estimates_of_the_evidence_agree(trace):
    first, second = (
        sv.marginal_likelihood(trace, method=x, random_seed=1) for x in ("importance", "chib")
    )
    assert abs(first.log_evidence - second.log_evidence) < 4 * np.hypot(first.se, second.se)


def test_wrong_units_of_realised(data):
    with pytest.warns(UserWarning, match="squared units"):
        sv.build_model(data["y"], realised=data["realised"] / 1e4)
    with pytest.warns(UserWarning, match="looks like a volatility"):
        sv.build_model(data["y"], realised=data["realised"] ** 0.5)
    with pytest.raises(ValueError, match="not their logs"):
        sv.build_model(data["y"], realised=np.log(data["realised"]))


def test_the_range_measures_a_walks_variance():
    walk = np.cumsum(np.random.default_rng(0).normal(0, 0.02 / 100, 400 * 10_000)).reshape(400, -1)
    ends = {"Open": walk[:, 0], "High": walk.max(1), "Low": walk.min(1), "Close": walk[:, -1]}
    assert_mean(sv.range_variance(np.exp(pd.DataFrame(ends))).to_numpy()[None], 4.0)


def test_days_without_trades(data):
    y = data["y"].where(np.random.default_rng(1).random(900) > 0.4, 0.0)
    fitted = sv.fit(y, zeros="no_trade", **ONE)
    assert "tree_depth" not in fitted.sample_stats
    chance = (1 + (y == 0).sum()) / (2 + y.notna().sum())
    assert_mean(draws(fitted, "zero_chance"), chance)
    future = sv.forecast(fitted, 10, random_seed=1).predictions["y"].values
    assert_mean((future == 0).mean(axis=2), chance)
    with pytest.raises(ValueError, match="zeros='missing'"):
        sv.filter_volatility(fitted)


@pytest.mark.slow
def test_backtests_compare_and_plot(data):
    options = {
        "window": 400,
        "refit_every": 500,
        "chains": 1,
        "tune": 150,
        "draws": 150,
        "random_seed": 1,
    }
    with ThreadPoolExecutor(1) as pool:
        options |= {"executor": pool, "progressbar": False, "compute_convergence_checks": False}
        plain = sv.backtest(data["y"], **options)
        better = sv.backtest(
            data["y"], errors="skew", leverage=True, realised=data["realised"], **options
        )
    table = better.compare(plain)
    assert table.loc["log_score", "gain"] == pytest.approx(better.log_score - plain.log_score)
    assert table.loc["log_score", "p"] < 0.01 < table.loc["log_score", "gain"]
    losses = [x.coverage.loc[0.05, "quantile_loss"] for x in (plain, better)]
    assert table.loc["quantile_loss_0.05", "gain"] == pytest.approx(np.subtract(*losses))
    hits = sv.plot_backtest(better, 0.05).collections[0].get_offsets()
    assert len(hits) == better.coverage.loc[0.05, "exceedances"]


def test_the_tests_have_their_size_and_some_power():
    rng = np.random.default_rng(0)
    for test in (lambda u: shortfall_test(u, 0.05), lambda u: mean_test(u - 0.5)["p"]):
        assert_mean(np.array([[test(rng.random(2000)) < 0.1 for _ in range(1000)]], float), 0.1)
        assert test(rng.random(2000) ** 1.3) < 1e-3


@pytest.mark.parametrize("options", [{"components": 2}, {"zeros": "no_trade"}])
def test_a_backtest_refuses_before_it_fits(data, options):
    with pytest.raises(ValueError, match=f"A backtest.*{next(iter(options))}="):
        sv.backtest(data["y"], window=400, **options)
