"""An analysis is that of the model that was sampled, or a refusal."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group
from tests import spellings
from tests.generator import as_trace
from tests.helpers import QUIET, assert_mean, assert_standard, draws

N = 40
Y = np.cos(1.0 + 2.0 * np.arange(N))
SMALL = {**QUIET, "chains": 1, "tune": 150, "draws": 200}


def known(declare, count=4000, length=N):
    """Return a model, and a trace whose path is 0.6 throughout under phi 0.8 and sigma 0.5."""
    with pm.Model() as model:
        declare(sv.LogVolatility("h", 0.0, 0.8, pm.HalfNormal("sigma"), shape=length))
    return model, as_trace(
        model, {"sigma": np.full(count, 0.5), "h": np.full((count, length), 0.6)}
    )


SCALES = {
    "floor": (lambda h, m: m.maximum(m.exp(h / 2), 1.5)),
    "noise": (lambda h, m: m.sqrt(m.exp(h) + 4)),
    "log sd": (lambda h, m: m.exp(h)),
    "log precision": (lambda h, m: m.exp(-h / 2)),
    "rescaled": (lambda h, m: 0.01 * m.exp(3 * h - 1)),
}


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
def test_the_scale_is_the_models_own(scale):
    model, trace = known(lambda h: pm.Normal("y", 0, scale(h, pt), observed=Y))
    np.testing.assert_allclose(sv.volatility(trace, model=model), scale(0.6, np))
    np.testing.assert_allclose(
        sv.plot_volatility(trace, model=model).lines[-1].get_ydata(), scale(0.6, np)
    )
    future = get_group(sv.forecast(trace, 1, model=model, random_seed=1), "predictions")
    sd = np.exp(future["h"].values / 2)
    assert_standard(future["y"].values / sd)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    assert_mean(np.log(sd[..., 0]), weights @ np.log(scale(0.48 + 0.5 * nodes, np)) / weights.sum())


def test_a_lagged_path_is_already_known_one_step_on():
    model, trace = known(lambda h: pm.Normal("y", 0, pt.exp(h[:-1] / 2), observed=Y), length=N + 1)
    h = sv.forecast(trace, 2, model=model, random_seed=1).predictions["h"].values
    np.testing.assert_allclose(h[..., 0], 0.6)
    assert_standard((h[..., 1] - 0.48) / 0.5)


@pytest.mark.parametrize(
    "declare, message",
    [
        (lambda h: pm.Normal("y", 0, pt.exp(h[np.arange(N) // 2]), observed=Y), "does not say"),
        (lambda h: (pm.Normal("y", 0, pt.exp(h), observed=Y), pm.Potential("p", -h.var())), "'p'"),
        (lambda h: pm.Normal("y", 0, pt.exp(h + pm.Data("day", Y)), observed=Y), "'day' varies"),
    ],
)
def test_an_unknown_future_is_refused(declare, message):
    model, trace = known(declare, 10)
    with pytest.raises(ValueError, match=message):
        sv.forecast(trace, 2, model=model)


def test_future_data_enter_the_forecast():
    model, trace = known(
        lambda h: pm.Normal("y", 0, pt.exp((h + pm.Data("day", Y)) / 2), observed=Y)
    )
    future = sv.forecast(trace, 1, model=model, data={"day": [3.0]}, random_seed=1)
    assert_standard((future.predictions["h"].values - 3.48) / 0.5)


@pytest.mark.slow
def test_the_lattice_agrees_with_the_compiled_filter_and_with_a_closed_form():
    def mixture(h):
        sd = pt.exp(h / 2)
        pm.Mixture("y", [0.3, 0.7], [pm.Normal.dist(0, sd), pm.Normal.dist(0, sd)], observed=Y)

    model, trace = known(mixture, 50)
    trace.posterior["h"].values += np.random.default_rng(0).normal(-0.8, 0.7, (1, 50, N))
    expected = sv.log_likelihood(Y, mu=0, phi=0.8, sigma=0.5)
    assert sv.log_likelihood(trace, model=model) == pytest.approx(expected, abs=0.01)
    first = sv.filter_volatility(trace, model=model).table["pit"].iloc[0]
    levels = stats.norm(0, 0.5 / 0.6).ppf((np.arange(2000) + 0.5) / 2000)
    assert first == pytest.approx(stats.norm.cdf(Y[0] * np.exp(-levels / 2)).mean(), abs=1e-3)


@pytest.fixture(scope="module")
def own(short):
    def declare(sd):
        with pm.Model() as model:
            h = sv.LogVolatility("h", 0, 0.9, pm.HalfNormal("sigma"), shape=300)
            pm.Normal("y", 0, sd(h) * pm.Data("unit", 1.0), observed=short)
        return model

    model = declare(lambda h: pt.exp(h / 2))
    return model, declare(pt.exp), sv.sample(model, keep_path="summary", **SMALL)


def test_another_model_or_changed_data_is_refused(own):
    model, other, trace = own
    with other, pytest.raises(ValueError, match="'y' is not what it was"):
        sv.forecast(trace, 1)
    pm.set_data({"unit": 2.0}, model)
    with pytest.raises(ValueError, match="'unit' has changed"):
        sv.value_at_risk(trace, model=model)
    pm.set_data({"unit": 1.0}, model)
    with pytest.raises(ValueError, match="from its prior"):
        pm.sample_posterior_predictive(trace, model, progressbar=False)


def test_an_extended_ready_made_model_asks_for_itself(short):
    with sv.build_model(short) as model:
        pm.Potential("tie", -(model["h"][0] ** 2))
    trace = sv.sample(model, **SMALL)
    with pytest.raises(ValueError, match="extended"):
        sv.log_likelihood(trace)


def test_the_repeated_autumn_hour_fits_and_forecasts(short):
    hours = pd.date_range("2023-10-28", periods=300, freq="h", tz="Europe/Berlin")
    y, x = (
        short.set_axis(hours),
        pd.Series(np.arange(300.0) % 7, hours.tz_convert("Asia/Tokyo"), name="x"),
    )
    model = sv.build_model(y, regressors=x)
    np.testing.assert_array_equal(model["design"].get_value()[:, 1], x)
    future = sv.forecast(sv.fit(y, **SMALL), 2).predictions["time"].to_index()
    assert list(future) == list(pd.date_range(hours[-1], periods=3, freq="h").tz_convert(None)[1:])


@pytest.mark.slow
def test_seasons_and_volatility_regressors_are_recovered_and_continued():
    dates = pd.bdate_range("2016-01-04", periods=1000)
    news = pd.DataFrame({"news": np.random.default_rng(0).random(1000) < 0.2}, dates, dtype=float)
    offset = 1.2 * news["news"] + 1.0 * (dates.day_of_week == 0)
    y = sv.simulate(dates, rho=-0.5, random_seed=1)["y"] * np.exp(offset / 2)
    trace = sv.fit(
        y, leverage=True, season="weekday", volatility_regressors=news, **SMALL | {"draws": 600}
    )
    gamma, seasonal = draws(trace, "gamma")[..., 0], draws(trace, "seasonal")
    for values, true in ((gamma, 1.2), (seasonal[..., 0], 0.8)):
        assert abs(values.mean() - true) < 4 * values.std() < 0.7
    future = [
        sv.forecast(trace, 2, data={"news": x}, random_seed=1).predictions["h"].values
        for x in ([0, 0], [0, 1])
    ]
    np.testing.assert_allclose(future[1][..., 1] - future[0][..., 1], gamma)
    assert_mean(
        future[0][..., 0] - future[0][..., 1] - seasonal[..., 0] + seasonal[..., 1], 0.0, 0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("spelling", spellings.AR1.values(), ids=spellings.AR1)
def test_every_spelling_gives_the_reference_and_one_forecast(series, reference, spelling):
    y, options = series["gbpusd"].to_numpy(), {**QUIET, "chains": 1, "tune": 500, "draws": 1500}
    models = spellings.build(spelling, y), spellings.build(spellings.ours, y)
    trace, plain = (sv.sample(x, **options | {"random_seed": i}) for i, x in enumerate(models))
    true = reference["posteriors"]["gbpusd sv"]
    for name in ("mu", "phi", "sigma"):
        assert_mean(draws(trace, name), true[name]["mean"], true[name]["sd"] / true["ess"] ** 0.5)
    ours, theirs = (
        sv.forecast(x, 5, model=model, random_seed=i).predictions["h"].values[..., -1]
        for i, (x, model) in enumerate(zip((trace, plain), models, strict=True))
    )
    assert_mean(ours - theirs, 0.0)
