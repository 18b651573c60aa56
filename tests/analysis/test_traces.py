"""The door for traces, and the rule for labels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_sv as sv
from pymc_sv._compat import get_group, save_trace
from pymc_sv.cli.main import main
from pymc_sv.graph.model import read
from pymc_sv.labels import aligned
from pymc_sv.models.design import as_regressors
from tests.analysis import properties
from tests.analysis.properties import DATES, NAMES, RUN, changed, fit, returns, selected


@pytest.mark.parametrize("kind", properties.KINDS)
@pytest.mark.parametrize("check", properties.PROPERTIES)
def test_results_follow_labels(check, kind):
    found = [properties.outcome(check, kind, seed) for seed in range(6)]
    allowed = {"taken", "refused"} if check is properties.cutting else {"taken"}
    assert {result for result, _ in found} <= allowed, found


def test_shared_fixed_and_undimensioned_priors_reach_the_forecast():
    trace = fit("factor")[0]
    posterior = get_group(trace, "posterior")
    found = sv.covariances(trace, dates="last", series=["a", "b"])["covariance"][:, :, 0, 0, 0]
    loading, common = posterior["loadings"].values[:, :, 2, 0], posterior["factor_h_last"][..., 0]
    right = np.exp(posterior["h_last"].sel(series="a")) + loading**2 * np.exp(common)
    assert np.allclose(found, right)
    h = get_group(sv.forecast(trace, 1, random_seed=0), "predictions")["h"].isel(time=0)
    noise = (h - 0.5 - posterior["phi"] * (posterior["h_last"] - 0.5)) / posterior["sigma"]
    assert abs(noise.mean()) < 4 / np.sqrt(noise.size) and abs(noise.std() - 1) < 0.16
    assert sv.plot_loadings(trace).images


def test_some_series_of_a_factor_model_keep_their_risk():
    trace, options = fit("factor")[0], {"level": 0.1, "paths": 40_000, "random_seed": 0}
    right = sv.value_at_risk(trace, weights={"a": 1}, **options)[1]
    # Weights without labels are in the order of the trace that is passed.
    found = sv.value_at_risk(selected(trace, series=["a", "b"]), weights=[1, 0], **options)[1]
    assert found == pytest.approx(right, rel=0.05)
    with pytest.raises(ValueError, match="cut along 'series'"):
        sv.factor_paths(selected(trace, series=["a", "b"]))


def test_one_chain_and_renumbered_draws():
    trace = fit("factor")[0]
    one = changed(trace, lambda x: x.sel(chain=1) if "chain" in x.dims else x)
    assert np.allclose(sv.volatility(one), sv.volatility(trace).sel(chain=[1]))

    def renumber(group):
        return (
            group.isel(draw=slice(6, None)).assign_coords(draw=range(34))
            if "h_last" in group
            else group
        )

    with pytest.raises(ValueError, match="numbered anew"):
        sv.covariances(changed(trace, renumber))


def test_a_parameter_that_is_not_the_traces_needs_its_model():
    y, options = (
        returns()["b"],
        RUN | {"chains": 1, "draws": 200, "compute_convergence_checks": False},
    )
    model = pm.do(sv.build_model(y, priors={"sigma2": pm.InverseGamma.dist(3, 2)}), {"sigma": 0.05})
    trace = sv.sample(model, **options)
    with pytest.raises(ValueError, match="'sigma' was fixed"):
        sv.forecast(trace, 2)
    h = get_group(sv.forecast(trace, 2, model=model, random_seed=0), "predictions")["h"]
    assert np.diff(h).std() < 0.1
    model = sv.build_model(y, priors={"phi": lambda name: 2 * pm.Beta(name, 20, 1.5) - 1})
    assert '"extended": "changed"' in model.coords["pymc_sv_model"][0]


def test_options_are_matched_by_label():
    frame, wanted = returns(), pd.Series({"a": 0.3, "b": 0.1, "c": 0.4, "d": 0.2})
    right = [0.1, 0.2, 0.3, 0.4]
    prior = sv.build_var_model(frame, persistence=wanted)["coefficients"]
    assert np.allclose(np.diag(prior.owner.inputs[2].eval()), right)
    assert np.allclose(
        sv.build_factor_model(frame, priors={"mu": dict(wanted)})["mu"].eval(), right
    )
    assert sv.build_cholesky_model(frame, priors={"mu": wanted})["mu_a"].eval() == 0.3
    zeros = pd.DataFrame({2: wanted > 0.35, 1: wanted < 0.15})
    for table in (zeros, zeros.T):
        loadings = pm.draw(sv.build_factor_model(frame, 2, restrict=table)["loadings"])
        assert np.argwhere(loadings == 0).tolist() == [[0, 0], [3, 1]]
    with pytest.raises(ValueError, match="restrict names 'A'"):
        sv.build_factor_model(frame, 2, restrict=zeros.rename(str.upper))
    with pytest.raises(ValueError, match="persistence has no value for the series 'd'"):
        sv.build_var_model(frame, persistence=wanted[:3])
    model = sv.build_model(
        frame["b"], regressors=frame[["a"]], priors={"beta": {"a": 2, "const": 1}}
    )
    assert '"value": [1.0, 2.0]' in model.coords["pymc_sv_model"][0]
    with pm.Model(coords={"time": DATES, "asset": NAMES}):
        h = sv.LogVolatilities("h", wanted, 0.9, sigma=wanted, dims=("time", "asset"))
        assert np.allclose([x.eval() for x in h.owner.inputs[2:5:2]], right)
    shifted = sv.simulate(DATES, mean=frame["a"][::-1], random_seed=0)["y"]
    assert np.allclose(shifted - sv.simulate(DATES, random_seed=0)["y"], frame["a"])


def test_nothing_labelled_is_dropped_or_taken_by_position():
    axes = {"series": ["a", "b"]}
    with pytest.raises(ValueError, match="twice"):
        aligned(pd.Series([1, 2], ["a", "a"]), axes, "weights", fill=0)
    with pytest.raises(ValueError, match="names 'z'"):
        aligned({"a": 1, "z": 2}, axes, "weights", fill=0)
    with pytest.raises(ValueError, match="Pick one column"):
        aligned(pd.DataFrame(np.eye(2), ["a", "b"]), axes, "weights")
    assert list(aligned(pd.Series([1, 2]), axes, "weights")) == [1, 2]
    years = pd.Series([3.0, 1.0, 2.0], [2003, 2001, 2002])
    assert list(as_regressors(years, pd.Index([2001, 2002, 2003])).iloc[:, 0]) == [1, 2, 3]
    with pytest.raises(ValueError, match="no value at 2004"):
        as_regressors(years, pd.Index([2002, 2003, 2004]))


@pytest.mark.slow
def test_instants_are_matched_in_any_zone():
    frame = returns().set_axis(pd.date_range("2020", periods=43, freq="h", tz="America/New_York"))
    trace = sv.sample(sv.build_factor_model(frame[:40]), **RUN)
    right = sv.predictive_log_score(trace, frame[40:], random_seed=0)
    at_noon = sv.covariances(trace, dates="2020-01-01 12:00")
    for zone in ("UTC", "America/Los_Angeles"):
        found = sv.predictive_log_score(trace, frame.tz_convert(zone), random_seed=0)
        pd.testing.assert_series_equal(found, right, check_freq=False)
        xr.testing.assert_equal(
            sv.covariances(trace, dates=frame.tz_convert(zone).index[12]), at_noon
        )


def test_a_vars_volatility_is_that_of_its_errors():
    trace = fit("var")[0]
    draw = get_group(trace, "posterior").isel(chain=1, draw=7, time=5)
    weights = np.eye(4)
    for i, later in enumerate(NAMES):
        weights[i, :i] = [-draw["q"].sel(pair=f"{later} on {x}") for x in NAMES[:i]]
    right = np.linalg.inv(weights.T @ np.diag(np.exp(-draw["h"].values)) @ weights)
    assert np.allclose(sv.covariances(trace)["covariance"][1, 7, 5], right)
    assert np.allclose(sv.volatility(trace)[1, 7, 5] ** 2, np.diag(right))
    future = sv.forecast(trace, 2, random_seed=0)
    ahead = sv.covariances(future, dates=DATES[41])["covariance"].values[:, :, 0]
    stated = get_group(future, "predictions")["y_log_variance"][:, :, 1]
    assert np.allclose(np.einsum("...ii->...i", ahead), np.exp(stated))


def test_a_vars_levels_are_not_called_returns(tmp_path, capsys):
    trace = fit("var")[0]
    future = sv.forecast(trace, 2, random_seed=1)
    for ax in (
        sv.plot_volatility(trace, series="a"),
        sv.plot_forecast(future, kind="returns", series="a"),
    ):
        words = [ax.get_title(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
        assert "return" not in " ".join(words)
    save_trace(trace, tmp_path / "var.nc")
    flags = ["--horizon", "2", "--seed", "1", "--output", str(tmp_path)]
    assert main(["forecast", str(tmp_path / "var.nc"), *flags]) == 0
    assert "value_at_risk" not in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "var-forecast.csv").set_index(["variable", "time"])
    y = get_group(future, "predictions")["y"].sel(series="a", time=DATES[41])
    assert table.loc[("a", f"{DATES[41]:%F}"), "50%"] == pytest.approx(np.median(y))


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_a_vars_gap_is_in_its_density_and_not_in_its_likelihood(errors):
    frame = returns().iloc[:12, :2].copy()
    frame.iloc[[0, 5, 11], 0] = np.nan
    model, rng = sv.build_var_model(frame, errors=errors), np.random.default_rng(0)
    point = {x: v + 0.3 * rng.normal(size=v.shape) for x, v in model.initial_point().items()}
    view = read(model).model
    assert not view.potentials
    pointwise, declared, sampled = model.compile_fn(
        [model.logp(model["y"], sum=False)[0], model.logp(), view.logp()], mode="FAST_COMPILE"
    )(point)
    assert np.array_equal(pointwise == 0, frame[1:].isna())
    assert declared == pytest.approx(sampled)
