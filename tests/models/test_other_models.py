"""The models beyond the basic one: the papers' examples, simulation and forecasts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import pymc_sv as sv
from tests.helpers import QUICK, assert_standard, draws


def fit(model, tmp_path, **options):
    sv.sample(model, **QUICK | options).to_netcdf(tmp_path / "fit.nc")
    return sv.load_trace(tmp_path / "fit.nc")


def future(trace, horizon=1, **options):
    return sv.forecast(trace, horizon, random_seed=1, **options).predictions


def assert_recovers(trace, **truth):
    for name, value in truth.items():
        values = draws(trace, name)[0]
        assert (np.abs(values.mean(axis=0) - value) < 4 * values.std(axis=0)).all(), name


def test_state_dependent_volatility(tmp_path):
    truth = {"mu": 0.0, "phi": 0.95, "sigma": 0.1, "rho": -0.5}
    y = sv.simulate(1000, state_dependent=True, random_seed=1, **truth)["y"]
    trace = fit(sv.build_model(y, state_dependent=True, leverage=True), tmp_path, draws=1000)
    assert_recovers(trace, **truth)
    (mu, phi, sigma, rho), last = (draws(trace, name) for name in truth), draws(trace, "h")[..., -1]
    eta = (future(trace)["h"].values[..., 0] - mu - phi * (last - mu)) / (
        sigma * (1 + special.expit(last - mu))
    )
    assert_standard((eta - rho * y.iloc[-1] * np.exp(-last / 2)) / np.sqrt(1 - rho**2))


def test_second_order_volatility_from_a_summarised_path(tmp_path):
    y = sv.simulate(1500, phi=[0.2, 0.7], sigma=0.5, random_seed=1)["y"]
    trace = fit(sv.build_model(y, order=2), tmp_path, draws=1000, keep_path="summary")
    assert_recovers(trace, phi=[0.2, 0.7], sigma=0.5)
    mu, recent = draws(trace, "mu"), draws(trace, "h_recent")
    np.testing.assert_array_equal(recent[..., 0], draws(trace, "h_last"))
    expected = mu + (draws(trace, "phi") * (recent - mu[..., None])).sum(axis=-1)
    assert_standard((future(trace)["h"].values[..., 0] - expected) / draws(trace, "sigma"))


@pytest.mark.slow
def test_superposition(tmp_path):
    truth = {"phi": [0.98, 0.3], "sigma": [0.15, 0.6], "rho": [-0.5, -0.3]}
    y = sv.simulate(1200, random_seed=1, **truth)["y"]
    trace = fit(sv.build_model(y, components=2, leverage=True), tmp_path, draws=1000)
    assert_recovers(trace, **truth)
    (phi, sigma, rho), last = (
        (draws(trace, name) for name in truth),
        draws(trace, "components")[:, :, -1],
    )
    assert (phi[..., 0] > phi[..., 1]).all()
    loading = (sigma * rho).sum(axis=-1)
    expected = (
        draws(trace, "mu") * (1 - phi[..., 0])
        + (phi * last).sum(axis=-1)
        + loading * y.iloc[-1] * np.exp(-last.sum(axis=-1) / 2)
    )
    assert_standard(
        (future(trace)["h"].values[..., 0] - expected)
        / np.sqrt((sigma**2).sum(axis=-1) - loading**2)
    )


@pytest.mark.parametrize(
    "same",
    [
        {"phi": [0.9, 0.0], "sigma": 0.5, "rho": -0.6},
        {"phi": [0.9, 0.9], "sigma": [0.3, 0.4], "rho": [-0.2, -0.6]},
    ],
    ids=["order", "components"],
)
def test_the_particle_filter_of_a_wider_state_that_is_first_order_in_disguise(short, same):
    y = short[:150].mask(np.arange(150) == 9)
    estimate = sv.log_likelihood(y, mu=0.2, random_seed=1, **same)
    assert (
        abs(estimate - sv.log_likelihood(y, mu=0.2, phi=0.9, sigma=0.5, rho=-0.6))
        < 4 * estimate.se
        < 0.5
    )


@pytest.mark.slow
def test_evidence_through_a_particle_filter(short, tmp_path):
    plain = fit(sv.build_model(short[:150], priors={"mu": 0, "phi": 0.9}), tmp_path)
    disguised = fit(
        sv.build_model(short[:150], order=2, priors={"mu": 0, "phi": [0.9, 0]}), tmp_path
    )
    table = sv.bayes_factors({"plain": plain, "disguised": disguised}, random_seed=1)
    assert abs(np.diff(table["log_evidence"])) < 4 * np.hypot(*table["se"])


@pytest.mark.parametrize(
    "path",
    [
        lambda: sv.LogVolatility.dist(0.5, [0.5, 0.3], 0.4, shape=4000),
        lambda: sv.Superposition.dist(0.5, [0.9, 0.2], [0.3, 0.5], shape=(4000, 2)),
        lambda: sv.DynamicCoefficients.dist([1, 2], 0.9, 0.3, shape=(4000, 2)),
        lambda: sv.StateDependentVolatility.dist(0.5, 0.9, 0.3, shape=4000),
        lambda: sv.SwitchingGarch.dist(np.arange(4000) // 9 % 2, [0, 1], [0.1, 1], 0.7, 0.2, 1.0),
    ],
    ids=["order", "superposition", "coefficients", "state-dependent", "garch"],
)
def test_forward_draws_are_typical_of_the_log_density(path):
    """By Stein's identity, x . grad log p(x) has the mean -size, and the gradient itself zero."""
    variable = path()
    x, value = pm.draw(variable, random_seed=1, mode="FAST_COMPILE"), variable.type()
    direction, logp = x - x.mean(axis=0), pm.logp(variable, value)
    up, down = (
        logp.eval({value: x + step * direction}, mode="FAST_COMPILE") for step in (1e-6, -1e-6)
    )
    assert (up - down) / 2e-6 / x.size == pytest.approx(-1, abs=4 * np.sqrt(3 / x.size))


def test_regimes_switch_at_their_rates():
    variable = sv.Regimes.dist([0.1, 0.3], shape=5000)
    states = pm.draw(variable, random_seed=1, mode="FAST_COMPILE")
    counts = pd.crosstab(states[:-1], states[1:]).to_numpy()
    assert stats.binomtest(counts[0, 1], counts[0].sum(), 0.1).pvalue > 1e-3
    assert stats.binomtest(counts[1, 0], counts[1].sum(), 0.3).pvalue > 1e-3
    expected = np.log(0.5) + (counts * np.log([[0.9, 0.1], [0.3, 0.7]])).sum()
    assert pm.logp(variable, states).eval(mode="FAST_COMPILE") == pytest.approx(expected)


@pytest.mark.slow
def test_cholesky_model_tracks_the_true_covariances(tmp_path):
    truth = sv.simulate_cholesky(
        pd.bdate_range("2020-01-01", periods=500), 3, q_sigma=0.1, random_seed=1
    )
    model = sv.build_cholesky_model(truth["y"].to_pandas())
    trace = fit(model, tmp_path, keep_path=2)
    with pytest.raises(ValueError, match="several series"):
        sv.value_at_risk(sv.forecast(trace, 2, model=model))
    paths = sv.covariances(trace)
    low, high = paths["covariance"].quantile([0.05, 0.95], ("chain", "draw"))
    assert 0.8 < ((low < truth["covariance"]) & (truth["covariance"] < high)).mean() < 0.98
    assert np.linalg.eigvalsh(paths["correlation"]).min() > 0
    np.testing.assert_allclose(paths["correlation"].sel(series="s2", other="s2"), 1)
    ahead = future(trace, 2)
    assert_standard(
        np.linalg.solve(np.linalg.cholesky(ahead["covariance"]), ahead["y"].values[..., None])
    )
    slope = (ahead["covariance"][..., 0, 0, 1] / ahead["covariance"][..., 0, 0, 0]).values[
        ..., None
    ]
    mu, phi, sigma = (draws(trace, f"q_{name}_s2") for name in ("mu", "phi", "sigma"))
    assert_standard((slope - mu - phi * (draws(trace, "q_s2_last") - mu)) / sigma)
    assert len(sv.plot_correlations(trace, ax=Figure().subplots()).lines) == 2


@pytest.mark.slow
def test_tsay_table_12_1(table, tmp_path):
    rates = table("tsay_treasury")
    priors = {
        "beta": pm.Normal.dist(0, 2),
        "ar": pm.Normal.dist(0, [0.5, 0.4]),
        "sd2": pm.InverseGamma.dist(5, 0.25),
    }
    trace = fit(
        sv.build_ar_model(rates["c3"], 2, regressors=rates[["c1"]], priors=priors),
        tmp_path,
        draws=1000,
    )
    printed = {
        "beta[c1]": (0.793, 0.008),
        "ar[1]": (0.184, 0.019),
        "ar[2]": (-0.036, 0.021),
        "sd2": (0.00479, 0.00013),
    }
    found = sv.summary(trace)
    for name, (mean, sd) in printed.items():
        assert found.loc[name, "mean"] == pytest.approx(mean, abs=sd / 2)
        assert found.loc[name, "sd"] == pytest.approx(sd, rel=0.15)
    errors = rates["c3"].to_numpy()[:-3:-1] - draws(trace, "beta") * rates["c1"].to_numpy()[:-3:-1]
    expected = 0.5 * draws(trace, "beta")[..., 0] + (draws(trace, "ar") * errors).sum(axis=-1)
    assert_standard(
        (future(trace, regressors=pd.DataFrame({"c1": [0.5]}))["y"].values[..., 0] - expected)
        / draws(trace, "sd")
    )


@pytest.mark.slow
def test_tsay_example_12_2_finds_both_outliers(table, tmp_path):
    priors = {"size_sd": 0.1**0.5, "sd2": pm.InverseGamma.dist(2.5, 0.0064)}
    trace = fit(
        sv.build_ar_model(table("tsay_gs3")["c3"], 3, outliers=True, priors=priors),
        tmp_path,
        draws=1000,
    )
    chances = draws(trace, "outlier").mean(axis=(0, 1))
    assert list(np.argsort(-chances)[:2] + 1) == [323, 201]
    assert chances[322] == pytest.approx(0.83, abs=0.1)


def test_missing_values_have_their_exact_conditional_law(tmp_path):
    y = sv.simulate_ar(60, [0.8], sd=0.5, random_seed=1)["y"].mask(np.isin(np.arange(60), [20, 59]))
    trace = fit(sv.build_ar_model(y, 1, priors={"ar": 0.8, "sd": 0.5}), tmp_path, draws=2000)
    clean = draws(trace, "clean")
    assert_standard((clean[..., 20] - 0.8 * (y[19] + y[21]) / 1.64) / (0.5 / np.sqrt(1.64)))
    assert_standard((future(trace)["y"].values[..., 0] - 0.64 * y[58]) / (0.5 * np.sqrt(1.64)))
    assert (clean[..., 21] == y[21]).all()


@pytest.mark.slow
def test_jumps_in_stochastic_volatility(tmp_path):
    truth = sv.simulate_ar(600, chance=0.02, size_sd=12, rho=-0.5, random_seed=1)
    options = {
        "outliers": True,
        "volatility": "stochastic",
        "leverage": True,
        "priors": {"chance": 0.02, "size_sd": 12},
    }
    trace = fit(sv.build_ar_model(truth["y"], 0, **options), tmp_path)
    flagged, large = (
        draws(trace, "outlier").mean(axis=(0, 1)) > 0.5,
        (truth["y"] - truth["clean"]).abs() > 6 * np.exp(truth["h"] / 2),
    )
    assert large.any()
    assert flagged[large].all()
    assert truth["outlier"][flagged].mean() > 0.8
    assert_recovers(trace, phi=0.97, sigma=0.2, rho=-0.5)
    assert sv.value_at_risk(trace, 0.002, random_seed=1)[1] > 10


@pytest.mark.slow
def test_switching_garch(tmp_path):
    fixed = {"omega": [0.05, 0.2], "persistence": [0.85, 0.8], "reaction": [0.05, 0.15]}
    truth = sv.simulate_switching(500, premium=[-0.5, 1.0], random_seed=1, **fixed)
    trace = fit(
        sv.build_switching_model(
            truth["y"], priors=fixed | {"premium": pm.Normal.dist([0, 0.5], 1)}
        ),
        tmp_path,
    )
    assert_recovers(trace, premium=[-0.5, 1.0], switch=0.05)
    assert (draws(trace, "state").mean(axis=(0, 1)).round() == truth["state"]).mean() > 0.85
    ahead = future(trace, 3)
    premium = np.take_along_axis(draws(trace, "premium"), ahead["state"].values, axis=-1)
    assert_standard(ahead["y"].values * np.exp(-ahead["h"].values / 2) - premium)


def test_refusals(short):
    with (
        sv.build_model(short, components=2),
        pytest.raises(ValueError, match=r"Use sv\.JointSampler"),
    ):
        sv.BlockMH("components")
    with (
        sv.build_model(short, state_dependent=True),
        pytest.raises(ValueError, match=r"Use sv\.JointSampler"),
    ):
        sv.ASIS("h")
    with sv.build_model(short), pytest.raises(ValueError, match="two finite bounds"):
        sv.GriddyGibbs("sigma")
    with pytest.raises(ValueError, match="dropna"):
        sv.build_cholesky_model(pd.DataFrame({"a": short, "b": short.shift()}))
    with pm.Model(), pytest.raises(ValueError, match="'y' is not that of a normal"):
        q = sv.DynamicCoefficients("q", [0, 0], 0.9, 0.1, shape=(300, 2))
        pm.Normal("y", (q**2).sum(axis=1), observed=short)
        sv.CoefficientFFBS(q)
    for mean in (
        lambda on, size: on * size + size,
        lambda on, size: (on * size)[::-1],
        lambda on, size: (on * size) ** 2,
    ):
        with pm.Model(), pytest.raises(ValueError, match="only through its mean"):
            pm.Normal(
                "y",
                mean(on := pm.Bernoulli("on", 0.1, shape=300), pm.Normal("size", shape=300)),
                observed=short,
            )
            sv.IndicatorGibbs(on)
