"""Forecasts, risk and saving, from the filter of one series."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group
from pymc_sv.analysis.calibration import walk_forward
from tests.helpers import QUICK

BASIC = {"mu": 0.1, "phi": 0.9, "sigma": 0.35, "rho": -0.6}
PARTICLES = {"method": "particle", "particles": 300, "random_seed": 1}


@pytest.mark.parametrize(
    "options", [{"nu": 6, "mean": 0.2}, {"skew": -0.5, "tails": 0.4, "premium": 0.1}], ids=str
)
def test_a_states_risk_is_its_filters_next_law(short, options):
    state = sv.filter_volatility(short[-50:], **BASIC, **options).extend(-3.0)
    bound = sv.value_at_risk(state, 0.05)[1]
    assert state.extend(-bound).table["pit"].iloc[-1] == pytest.approx(0.05)
    particles = sv.filter_volatility(short[-50:], **BASIC, **options, **PARTICLES).extend(-3.0)
    for measure in (sv.value_at_risk, sv.expected_shortfall):
        simulated = measure(state, 0.05, 3, random_seed=1)
        assert simulated[1] == pytest.approx(measure(state, 0.05)[1], rel=0.02)
        np.testing.assert_allclose(measure(particles, 0.05, 3, random_seed=1), simulated, 0.05)


@pytest.mark.parametrize(
    "path", [{"phi": [0.3, 0.6]}, {"phi": [0.98, 0.5], "sigma": [0.15, 0.6], "rho": [-0.3, -0.6]}]
)
def test_richer_paths_are_forecast_from_their_particles(short, path):
    state = sv.filter_volatility(short[-30:], **BASIC | path | PARTICLES).extend(-4.0)
    h = get_group(sv.forecast(state, 3, random_seed=1), "predictions")["h"].values[0]
    expected = state.extend([np.nan] * 3).table[-3:]
    np.testing.assert_allclose(h.mean(axis=0), expected["h_mean"], atol=0.07)
    np.testing.assert_allclose(h.std(axis=0), expected["h_sd"], rtol=0.08)


def test_a_state_forecasts_as_a_fit_at_known_parameters_does(short):
    y = pd.concat([short[-100:-1], short[-1:] * 0 - 4])
    options = {"leverage": True, "ar": 2, "priors": BASIC | {"beta": np.array([0.1, 0.5, -0.3])}}
    state = sv.filter_volatility(sv.fit(y[:-10], **options, **QUICK | {"draws": 5})).extend(y)
    refit = sv.fit(y, **options, **QUICK | {"draws": 3000})
    ours, theirs = (
        get_group(sv.forecast(x, 4, random_seed=1), "predictions") for x in (state, refit)
    )
    assert ours.get_index("time").equals(theirs.get_index("time"))
    for name in ("y", "h"):
        a, b = (x[name].values[0] for x in (ours, theirs))
        assert (np.abs(a.mean(axis=0) - b.mean(axis=0)) < 0.12 * b.std(axis=0)).all()
        np.testing.assert_allclose(a.std(axis=0), b.std(axis=0), rtol=0.1)
    sv.plot_forecast(sv.forecast(state, 4))


@pytest.mark.parametrize("kind", ["quadrature", "particle", "fit"])
def test_any_way_of_extending_gives_one_result(short, fit, crash, kind, tmp_path):
    if kind == "fit":
        first, y = sv.filter_volatility(fit), sv.datasets.load("sp500")[:"2008-11-01"]
    else:
        options = PARTICLES if kind == "particle" else {}
        first, y = sv.filter_volatility(short[:290], nu=7, **BASIC, **options), short
    single, path = first, tmp_path / "state.nc"
    for end in range(len(y) - 9, len(y) + 1):
        single = single.extend(y[:end])
        if end % 5 == 0:
            single.save(path)
            single = sv.filter_volatility(path)
    whole = first.extend(y[len(y) - 15 :])
    pd.testing.assert_frame_equal(single.table, whole.table, check_freq=False, rtol=1e-10)
    assert sv.value_at_risk(single, random_seed=1).equals(sv.value_at_risk(whole, random_seed=1))
    with pytest.raises(ValueError, match=f"return at {y.index[-20].date()} is"):
        whole.extend(y.mask(y.index == y.index[-20], 0.123))


def test_the_repeated_autumn_hour_is_seen_once(short):
    hours = pd.date_range("2021-11-05", periods=60, freq="h", tz="America/New_York")
    y = short[:60].set_axis(hours)
    state = sv.filter_volatility(y[:45], **BASIC)
    for end in range(46, 61):
        state = state.extend(y[end - 3 : end])
    np.testing.assert_array_equal(state.table["y"], y)


def test_a_model_of_your_own_is_saved_and_forecast(short, tmp_path):
    y = short[:100]
    with pm.Model(coords={"time": y.index}) as model:
        mean = pm.Normal("b") * pm.Data("x", np.sin(np.arange(100.0)), dims="time")
        h = sv.LogVolatility("h", 0.0, 0.9, 0.3, dims="time")
        pm.Normal("y", mean, pm.math.exp(h / 2), observed=y, dims="time")
    trace = sv.sample(model, **QUICK | {"tune": 50, "draws": 21})
    sv.filter_volatility(trace, model=model).save(path := tmp_path / "state.nc")
    with pytest.raises(ValueError, match="model="):
        sv.filter_volatility(path)
    state = sv.filter_volatility(path, model=model)
    with pytest.raises(ValueError, match="'x' varies in time"):
        sv.value_at_risk(state)
    low, high = (sv.value_at_risk(state, data={"x": [x]})[1] for x in (10.0, 0.0))
    assert high - low == pytest.approx(10 * float(trace.posterior["b"].median()))


def test_recalibration_mends_a_model_that_is_too_calm():
    y = sv.simulate(1000, mu=0, phi=0.5, sigma=0.01, random_seed=1)["y"]
    state = sv.filter_volatility(y, mu=-0.8, phi=0.5, sigma=0.01)
    bound = stats.norm.isf(0.05)
    assert sv.value_at_risk(state, 0.05)[1] < 0.7 * bound
    recent = np.sort(y[-999:])[:50]
    assert sv.value_at_risk(state, 0.05, recalibrate=999)[1] == pytest.approx(-recent[-1], 0.01)
    shortfall = sv.expected_shortfall(state, 0.05, recalibrate=999)[1]
    assert shortfall == pytest.approx(-recent.mean(), rel=0.03)
    with pytest.raises(ValueError, match="at least 1000"):
        sv.value_at_risk(state, 0.001, recalibrate=500)
    with pytest.raises(ValueError, match="needs 250 earlier forecasts"):
        sv.value_at_risk(sv.filter_volatility(y[:100], **BASIC), recalibrate=500)


def test_recalibrated_levels_cover_and_use_the_past_alone():
    pits = np.random.default_rng(0).beta(0.6, 0.6, 6000)
    pits[::50], levels = np.nan, np.array([0.01, 0.05])
    used, adjusted = walk_forward(pits, levels, 500)
    assert (used[:250] == levels).all()
    np.testing.assert_array_equal(pits[:, None] < used, adjusted[:, None] < levels)
    np.testing.assert_allclose((pits[:, None] < used)[300:].mean(axis=0), levels, rtol=0.2)
    changed = walk_forward(np.append(pits[:1000], np.zeros(9)), levels, 500)[0]
    np.testing.assert_array_equal(changed[:1001], used[:1001])


def test_a_mean_of_earlier_returns_is_forecast_one_step(short):
    with pm.Model() as model:
        y = pm.Data("returns", short[:60].to_numpy())
        h = sv.LogVolatility("h", 0.0, 0.9, 0.3, shape=60)
        pm.Normal("y", pm.math.concatenate([[0.0], 0.5 * y[:-1]]), pm.math.exp(h / 2), observed=y)
    state = sv.filter_volatility(sv.sample(model, **QUICK | {"tune": 20, "draws": 5}), model=model)
    state = state.extend(4.0)
    assert sv.value_at_risk(state, 0.5)[1] == pytest.approx(-2.0)
    with pytest.raises(ValueError, match="one step only"):
        sv.forecast(state, 2)


def test_rows_in_other_units_or_given_twice_are_noted(short):
    old, new = short[-60:-10], short[-10:]
    state = sv.filter_volatility(old, **BASIC)
    evening = short[-11:].set_axis(short.index[-11:] + pd.Timedelta(hours=16))
    for rows, note in (
        (new / 100, "times their usual size"),
        (100 + new.cumsum(), "times their usual size"),
        (pd.concat([short[:-5], short[-6:]]), f"{short.index[-6].date()} is the second of its day"),
        (evening, "16:00:00 is the second of its day"),
        (short.to_numpy()[-17:], "first 7 new row"),
    ):
        with pytest.warns(UserWarning, match=note):
            state.extend(rows)
    with warnings.catch_warnings(action="error"):
        for rows in (new, short, new.to_numpy(), [np.nan] * 3):
            state.extend(rows)
