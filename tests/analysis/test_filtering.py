import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sv as sv

BASIC = {"mu": 0.1, "phi": 0.9, "sigma": 0.35}


def test_reference_likelihoods(series, reference):
    for case in reference["likelihoods"]:
        values = {name: x for name, x in case.items() if name not in ("series", "log_likelihood")}
        y, expected = series[case["series"]], case["log_likelihood"]
        assert sv.log_likelihood(y, **values) == pytest.approx(expected, abs=0.001)
        estimate = sv.log_likelihood(y, method="particle", particles=500, random_seed=1, **values)
        assert abs(estimate - expected) < 4 * estimate.se < 1


@pytest.mark.parametrize(
    "options",
    [
        {"rho": -0.7},
        {"rho": -0.7, "nu": 4},
        {"rho": 0.5, "tau": 0.8},
        {"nu": 30, "premium": 0.4, "mean": 0.2},
    ],
    ids=str,
)
def test_both_filters_match_brute_force_with_gaps_and_zeros(options):
    y, count, rng = (
        np.array([0.9, 0.0, np.nan, -2.0, 0.0, 1.1]),
        2_000_000,
        np.random.default_rng(0),
    )
    p = {"rho": 0.0, "premium": 0.0, "mean": 0.0} | BASIC | options
    h, weights = (
        p["mu"] + p["sigma"] / np.sqrt(1 - p["phi"] ** 2) * rng.normal(size=count),
        np.ones(count),
    )
    for value in y:
        scale = (p["nu"] - 2) / rng.chisquare(p["nu"], count) if "nu" in p else 1.0
        scale = (
            np.exp(p["tau"] * rng.normal(size=count) - p["tau"] ** 2 / 2) if "tau" in p else scale
        )
        mean, sd = p["mean"] + p["premium"] * np.exp(h / 2), np.exp(h / 2) * np.sqrt(scale)
        if np.isnan(value):
            shock = rng.normal(size=count)
        else:
            shock = ((value or rng.uniform(-0.4, 0.4, count)) - mean) / sd
            weights *= np.exp(-(shock**2) / 2) / (sd * np.sqrt(2 * np.pi)) * (1.0 if value else 0.8)
        last = h
        h = (
            p["mu"]
            + p["phi"] * (h - p["mu"])
            + p["sigma"] * (p["rho"] * shock + np.sqrt(1 - p["rho"] ** 2) * rng.normal(size=count))
        )
    exact = sv.filter_volatility(y, zero_threshold=0.4, **p)
    assert (
        abs(exact.log_likelihood - np.log(weights.mean())) < 4 * stats.sem(weights) / weights.mean()
    )
    assert exact.table["h_mean"].iloc[-1] == pytest.approx(
        np.average(last, weights=weights), abs=0.005
    )
    particles = sv.filter_volatility(
        y, zero_threshold=0.4, method="particle", particles=10_000, random_seed=1, **p
    )
    assert abs(particles.log_likelihood - exact.log_likelihood) < 4 * particles.se
    pd.testing.assert_frame_equal(particles.table, exact.table, atol=0.02, rtol=0)


def test_the_1987_crash(returns):
    y, values = returns("sp500_daily").loc["1987"], {"mu": -0.3, "phi": 0.98, "sigma": 0.15}
    grid = np.arange(-8, 12, 0.02)
    moves = stats.norm.pdf(grid, -0.3 + 0.98 * (grid[:, None] + 0.3), 0.15) * 0.02
    masses, expected = stats.norm.pdf(grid, -0.3, 0.15 / np.sqrt(1 - 0.98**2)) * 0.02, 0.0
    for value in y:
        joint = masses * stats.norm.pdf(value, 0, np.exp(grid / 2))
        masses, expected = joint / joint.sum() @ moves, expected + np.log(joint.sum())
    assert sv.log_likelihood(y, zeros="keep", **values) == pytest.approx(expected, abs=1e-4)
    # No particle lies as far out as the crash puts h, so that day's density is understated.
    with pytest.warns(UserWarning, match="particle filters disagree"):
        particles = sv.filter_volatility(
            y, zeros="keep", method="particle", random_seed=1, **values
        )
    assert np.isfinite(particles.table).all(axis=None)
    exact = sv.filter_volatility(y, zeros="keep", **values).table
    pd.testing.assert_frame_equal(
        particles.table.loc["1987-12":], exact.loc["1987-12":], atol=0.05, rtol=0
    )


def test_a_fifty_sigma_outlier_deepens_the_search(short):
    y, values = (
        short.mask(short.index == short.index[150], 50.0),
        {"mu": 0, "phi": 0.97, "sigma": 0.05},
    )
    assert sv.log_likelihood(y, **values) == pytest.approx(
        sv.filter_volatility(y, **values).log_likelihood, abs=1e-4
    )


def test_pit_values_of_the_true_model_are_uniform():
    values = BASIC | {"rho": -0.8, "nu": 6}
    pit = sv.filter_volatility(sv.simulate(600, random_seed=1, **values)["y"], **values).table[
        "pit"
    ]
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_new_returns_extend_a_filter(short):
    whole, first = (sv.filter_volatility(y, rho=-0.5, **BASIC) for y in (short, short[:200]))
    pd.testing.assert_frame_equal(
        first.extend(short[200:-1]).extend(short.iloc[-1]).table, whole.table, check_freq=False
    )
    assert len(first.table) == 200
    particles = sv.filter_volatility(
        short[:200], rho=-0.5, method="particle", particles=300, random_seed=1, **BASIC
    )
    longer = particles.extend(short[200:])
    assert abs(longer.log_likelihood - whole.log_likelihood) < 4 * longer.se


def test_a_trace_is_filtered_at_its_medians(fit, crash):
    medians = {
        name: float(fit.posterior[name].median()) for name in ("mu", "phi", "sigma", "rho", "beta")
    }
    expected = sv.log_likelihood(crash, mean=medians.pop("beta"), **medians)
    assert sv.filter_volatility(fit).log_likelihood == pytest.approx(expected)


def test_mistaken_calls(short):
    with pytest.raises(ValueError, match="pass phi, sigma too"):
        sv.log_likelihood(short, mu=0)
    with pytest.raises(ValueError, match="phi must be"):
        sv.log_likelihood(short, mu=0, phi=1, sigma=1)
    with pytest.raises(ValueError, match="units of the returns"):
        sv.filter_volatility(short, mu=-60, phi=0.5, sigma=0.1)
