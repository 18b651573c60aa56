import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv._compat import get_group, save_trace
from tests.helpers import QUIET, assert_mean, draws, scattered_point, standard_error

NAMES, DIMS = ["a", "b", "c"], ("time", "asset")
SHORT = {**QUIET, "chains": 1, "tune": 100, "draws": 100}


@pytest.fixture(scope="module")
def frame():
    dates = pd.bdate_range("2020-01-01", periods=200)
    found = pd.DataFrame(
        {
            name: sv.simulate(dates, mu=i - 1.0, phi=0.9, sigma=0.35, rho=-0.5, random_seed=i)["y"]
            for i, name in enumerate(NAMES)
        }
    )
    found.iloc[:40, 1], found.iloc[70, 0], found.iloc[90, 2] = np.nan, np.nan, 0.0
    return found


def parameters(**dims):
    mu, phi = pm.Normal("mu", 0, 3, **dims), sv.SignedBeta("phi", 20, 1.5, **dims)
    return mu, phi, pm.HalfNormal("sigma", **dims), sv.SignedBeta("rho", 4, 4, **dims)


def panel(frame):
    with pm.Model(coords={"time": frame.index, "asset": NAMES}) as model:
        *dynamics, rho = parameters(dims="asset")
        h = sv.LogVolatilities("h", *dynamics, dims=DIMS)
        sv.Returns("y", h, rho=rho, observed=frame, dims=DIMS)
    return model


def single(y):
    with pm.Model() as model:
        *dynamics, rho = parameters()
        sv.Returns("y", sv.LogVolatility("h", *dynamics, shape=len(y)), rho=rho, observed=y)
    return model


@pytest.fixture(scope="module")
def fitted(frame):
    model = panel(frame[NAMES[::-1]])
    return model, sv.sample(model, **QUIET, chains=2, cores=1, tune=500, draws=1500)


def test_the_density_is_that_of_the_series_apart(frame):
    model = panel(frame)
    point = scattered_point(model)
    apart = [
        single(frame[name]).compile_logp(mode="FAST_COMPILE")(
            {k: v[..., i] for k, v in point.items()}
        )
        for i, name in enumerate(NAMES)
    ]
    assert model.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(sum(apart))


@pytest.mark.slow
def test_independent_series_match_their_own_fits_and_forecasts(frame, fitted):
    model, trace = fitted
    future = sv.forecast(trace, 2, model=model, random_seed=1).predictions
    assert future["y"].dims == ("chain", "draw", "time", "asset")
    for i, name in enumerate(NAMES):
        alone = sv.sample(own := single(frame[name]), **QUIET, chains=1, tune=500, draws=3000)
        pairs = [(draws(trace, x)[..., i], draws(alone, x)) for x in ("mu", "phi", "sigma", "rho")]
        ahead = sv.forecast(alone, 2, model=own, random_seed=2).predictions["h"].values[..., 0]
        for ours, theirs in [*pairs, (future["h"].sel(asset=name).values[..., 0], ahead)]:
            assert_mean(ours, theirs.mean(), standard_error(theirs))


def test_results_are_labelled_by_series(fitted):
    model, trace = fitted
    assert "sigma[b]" in sv.summary(trace).index
    assert list(sv.volatility(trace, quantiles=[0.5])["asset"]) == NAMES
    assert sv.plot_volatility(trace, series="b").get_title() == "Volatility: b"
    future = sv.forecast(trace, 3, model=model, random_seed=1)
    assert sv.plot_forecast(future, series="c", kind="returns").get_title().endswith(": c")
    with pytest.raises(ValueError, match="series="):
        sv.plot_volatility(trace)


def test_weights_are_matched_by_label(fitted):
    model, trace = fitted
    options = {"model": model, "paths": 6000, "random_seed": 1}
    by_label = sv.value_at_risk(trace, weights={"c": 2.0}, **options)
    np.testing.assert_allclose(by_label, 2 * sv.value_at_risk(trace, weights=[0, 0, 1], **options))
    for weights, message in [(None, "weights="), ({"z": 1}, "names 'z'"), ([1, 2], "each of 3")]:
        with pytest.raises(ValueError, match=message):
            sv.expected_shortfall(trace, weights=weights, **options)


def test_a_summary_of_the_paths_saves_and_forecasts(frame, tmp_path):
    model = panel(frame)
    first, second = (
        sv.sample(model, **SHORT | {"chains": 2}, keep_path="summary", cores=x) for x in (1, 2)
    )
    np.testing.assert_array_equal(draws(first, "h_last"), draws(second, "h_last"))
    save_trace(first, tmp_path / "panel.nc")
    opened = sv.load_trace(tmp_path / "panel.nc")
    assert get_group(opened, "path_summary")["h_mean"].dims == ("chain", *DIMS)
    assert sv.forecast(opened, 2, model=model).predictions["y"].shape == (2, 100, 2, 3)


def walks(y):
    start = pm.Normal.dist(0, 2)
    h = pm.GaussianRandomWalk(
        "h", sigma=pm.HalfNormal("sigma", shape=3), init_dist=start, shape=y.T.shape
    )
    pm.Normal("y", 0, pt.exp(h / 2), observed=y.T)


def transposed_ar(y):
    phi, start = pm.Uniform("phi", 0, 1, shape=(3, 1)), pm.Normal.dist(0, 2)
    x = pm.AR("h", phi, pm.HalfNormal("sigma"), init_dist=start, shape=y.T.shape)
    pm.Normal("y", 0, pt.exp((pm.Normal("mu", 0, 3, shape=3) + x.T) / 2), observed=y)


def summed_shocks(y):
    h = (pm.HalfNormal("sigma", shape=3) * pm.Normal("z", shape=y.shape)).cumsum(axis=0)
    sv.Returns("y", h + pm.Normal("mu", 0, 3, shape=3), rho=-0.5, observed=y)


def apart(y):
    phi, sigma = pm.Uniform("phi", 0, 1), pm.HalfNormal("sigma")
    for i, name in enumerate(NAMES):
        h = sv.LogVolatility(f"h_{name}", pm.Normal(f"mu_{name}", 0, 3), phi, sigma, shape=len(y))
        sv.Returns(name, h, mean=pm.Normal("mean") if i == 1 else 0, observed=y[:, i])


@pytest.mark.filterwarnings("error:.*is left to")
@pytest.mark.parametrize("declare", [walks, transposed_ar, summed_shocks, apart])
@pytest.mark.slow
def test_other_spellings_get_one_step_and_a_forecast(frame, declare):
    y = frame.to_numpy()[100:]
    with pm.Model() as model:
        declare(y)
    trace = sv.sample(model, **SHORT)
    assert trace.sample_stats["path_accept"].dims == ("chain", "draw")
    assert "tree_depth" not in trace.sample_stats
    risks = [
        sv.value_at_risk(trace, weights=x, model=model, paths=3000).iloc[0] for x in np.eye(3)[::2]
    ]
    assert 0.3 < risks[0] < risks[1] < 20


def test_refusals(frame):
    with pm.Model(coords={"time": frame.index, "asset": NAMES}):
        with pytest.raises(ValueError, match="each of the 3 series"):
            sv.LogVolatilities("g", [0, 0], 0.9, 0.2, dims=DIMS)
        h = sv.LogVolatilities("h", 0, 0.9, 0.2, dims=DIMS)
        with pytest.raises(ValueError, match="column 'b' are constant"):
            sv.Returns("y", h, observed=frame.assign(b=1.0))
        with pytest.raises(ValueError, match="3 series but 'y' has 2"):
            sv.Returns("y", h, observed=frame[NAMES[:2]])
        with pytest.raises(ValueError, match=r"Use sv\.JointSampler"):
            sv.BlockMH(h)
        pm.Normal("y", 0, pt.exp(h + h[:, ::-1]), observed=frame.fillna(1))
        with pytest.raises(ValueError, match="one series alone"):
            sv.JointSampler(h)
