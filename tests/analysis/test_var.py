"""The VAR's options, scenarios and impulse responses, at parameters that are known."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group, new_trace, save_trace
from pymc_sv.cli.main import main
from pymc_sv.graph.nodes import evaluate, present_value
from pymc_sv.models.var import impact_matrix
from tests.analysis.properties import changed
from tests.helpers import QUIET, assert_standard, scattered_point

NAMES, DATES = ["a", "b", "c"], pd.date_range("1990-01-01", periods=16, freq="QS")
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(12, 3)) * [1, 3, 0.5] + 1, DATES[:12], NAMES)
OIL = pd.Series(RNG.normal(size=16), DATES, name="oil")
TABLE = 0.25 * RNG.normal(size=(8, 3))
Q, H = np.array([[0.6, -0.4, 0.3], [-0.5, 0.4, -1.0]])
IMPACT = np.array([[1, 0, 0], [0.6, 1, 0], [-0.4 + 0.18, 0.3, 1]])
USUAL = {"coefficients": TABLE[:7], "q": Q, "h": H, "mu": H, "phi": 0.5, "sigma": 1e-9}


def known(count=4000, values=(), frame=FRAME, **options):
    """Return a trace of a VAR(2) whose draws are ``values``, broadcast, and else USUAL."""
    model = sv.build_var_model(frame, 2, **options)

    def group(arrays, *leading):
        found = xr.Dataset(coords=dict(zip(leading, ([0], range(count)), strict=False)))
        for name, x in arrays.items():
            dims = sorted(model.named_vars_to_dims.get(name, ()), key=lambda dim: dim != "time")
            shape = (1, count)[: len(leading)] + tuple(len(model.coords[dim]) for dim in dims)
            labels = {dim: np.array(model.coords[dim]) for dim in dims}
            found[name] = xr.DataArray(np.broadcast_to(x, shape), labels, (*leading, *dims))
        return found

    groups = {
        "posterior": group(USUAL | dict(values), "chain", "draw"),
        "constant_data": group({x.name: present_value(x) for x in model.data_vars}),
        "observed_data": group({"y": frame[2:].to_numpy()}),
    }
    return new_trace(groups)


def predicted(trace, horizon, **options):
    future = sv.forecast(trace, horizon, random_seed=1, **options)
    return get_group(future, "predictions").isel(chain=0)


def assert_normal(values, mean, covariance):
    noise = np.linalg.solve(np.linalg.cholesky(covariance), (values - mean).T)
    for x in (*noise, *((noise[1:] + noise[:-1]) / np.sqrt(2))):
        assert_standard(x)


def dense_future(table, horizon):
    """Return the mean and covariance of the flat future under constant volatilities."""
    lags = sum(np.kron(np.eye(horizon + 2, k=-1 - j), table[3 * j : 3 * j + 3].T) for j in (0, 1))
    spread = np.linalg.inv(np.eye(3 * horizon) - lags[6:, 6:])
    mean = spread @ (lags[6:, :6] @ FRAME[-2:].to_numpy().ravel() + np.tile(table[6], horizon))
    root = spread @ np.kron(np.eye(horizon), IMPACT * np.exp(H / 2))
    return mean, root @ root.T


def at(model, point, expressions):
    expressions = model.replace_rvs_by_values(expressions)
    return evaluate(expressions, {x: point[x.name] for x in model.value_vars})


@pytest.mark.parametrize("drift, errors", [(False, "t"), (True, "normal")])
@pytest.mark.parametrize("volatility", ["correlated", "common"])
def test_the_likelihood_is_the_vars(volatility, drift, errors):
    options = {"volatility": volatility, "drift": drift, "errors": errors}
    model = sv.build_var_model(FRAME, 2, regressors=OIL[::-1], **options)
    wanted = [model.logp(model["y"]), model["coefficients"], model["q"], model["h"]]
    found, table, q, h = at(model, point := scattered_point(model), wanted)
    h = h + point.get("y_lambda_log__", np.zeros(10)).reshape(10, -1)
    for t in range(10):
        row = np.r_[FRAME.iloc[t + 1], FRAME.iloc[t], 1, OIL.iloc[t + 2]]
        root = impact_matrix(q[:, t] if q.ndim == 2 else q, 3) * np.exp(h[t] / 2)
        law = stats.multivariate_normal(row @ (table[..., t] if drift else table), root @ root.T)
        found -= law.logpdf(FRAME.iloc[t + 2])
    assert found == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"errors": "t", "drift": True}])
def test_a_common_volatility_is_free_of_the_order(options):
    """The joint density of the coefficients, the errors' covariance and the rest is one number."""
    covariance, densities, point = np.cov(FRAME.T), [], None
    for order in ([0, 1, 2], [2, 0, 1], [1, 0, 2]):
        model = sv.build_var_model(FRAME.iloc[:, order], volatility="common", **options)
        point = point or scattered_point(model)
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
        variances = np.diag(root) ** 2
        own = {
            "coefficients": point["coefficients"][[*order, 3]][:, order],
            "q": -np.linalg.inv(root / np.diag(root))[np.tril_indices(3, -1)],
            "variance_log__": np.log(variances),
        }
        log_jacobian = np.log(variances) @ [2, 1, 0]
        densities += [at(model, point | own, [model.logp(jacobian=False)])[0] - log_jacobian]
    np.testing.assert_allclose(densities, densities[0], rtol=1e-10)


def test_the_correlations_prior_is_uniform_or_given():
    model = sv.build_var_model(FRAME.assign(d=OIL), volatility="correlated")
    found = pm.draw(model["correlation"], 2000, random_seed=1, mode="FAST_COMPILE")
    assert min(stats.kstest(x, stats.beta(2, 2, -1, 2).cdf).pvalue for x in found.T) > 1e-3
    fixed = FRAME.corr().iloc[::-1]
    model = sv.build_var_model(FRAME, volatility="correlated", priors={"correlation": fixed})
    assert model["correlation"].get_value()[1] == pytest.approx(fixed.loc["c", "a"])
    prior = {"correlation": pm.LKJCorr.dist(n=3, eta=4)}
    model = sv.build_var_model(FRAME, volatility="correlated", priors=prior)
    assert (abs(evaluate([model["correlation"]], {})[0]) < 1).all()


def test_forecasts_follow_the_kind_of_volatility():
    values = {"sigma": 0.3, "h": H + 1, "correlation": [0.9, -0.5, -0.3]}
    matrix = np.array([[1, 0.9, -0.5], [0.9, 1, -0.3], [-0.5, -0.3, 1]])
    h = predicted(known(values=values, volatility="correlated"), 1)["h"].values[:, 0]
    assert_normal(h, H + 0.5, 0.09 * matrix)
    values = {"sigma": 0.3, "h": H + 1, "nu": 8.0}
    future = predicted(known(values=values, volatility="common", errors="t"), 1).isel(time=0)
    common = future["h"].values - H
    np.testing.assert_allclose(common, common[:, [0, 0, 0]])
    assert_standard((common[:, 0] - 0.5) / 0.3)
    shocks = np.linalg.solve(IMPACT, (future["y"].values - dense_future(TABLE, 1)[0]).T).T
    ratio = (shocks**2 * np.exp(-future["h"].values)).mean(axis=1) * 8 / 6
    assert stats.kstest(ratio, stats.f(3, 8).cdf).pvalue > 1e-3


def test_forecasts_take_the_regressors_and_the_drift():
    trace = known(values={"coefficients": TABLE}, regressors=OIL)
    y = predicted(trace, 1, regressors=OIL)["y"].values[:, 0]
    mean, covariance = dense_future(TABLE, 1)
    assert_normal(y, mean + OIL.iloc[12] * TABLE[7], covariance)
    with pytest.raises(ValueError, match=r"regressors \['oil'\]"):
        sv.forecast(trace, 1)
    trace = known(values={"drift": 0.8, "q_drift": 0.2}, drift=True)
    future, units = sv.forecast(trace, 2, random_seed=1), get_group(trace, "constant_data")
    y, q = (get_group(future, "predictions")[x].values[0] for x in "yq")
    assert_standard((q[:, 1] - Q) / (0.2 * np.sqrt(2) * units["q_drift_units"].values))
    row = np.r_[FRAME.iloc[-1], FRAME.iloc[-2], 1]
    errors = sv.covariances(future, dates=DATES[12], draws=4000)["covariance"].values[0, :, 0]
    variances = errors.diagonal(0, 1, 2) + row**2 @ (0.8 * units["drift_units"].values) ** 2
    for noise in ((y[:, 0] - mean) / np.sqrt(variances)).T:
        assert_standard(noise)


def test_a_scenario_is_the_conditional_normal():
    given = {"c": [2.0, np.nan, -1.0], "a": {"1993Q4": 0.5}}
    y = predicted(known(), 4, given=given)["y"].values.reshape(-1, 12)
    (mean, covariance), is_set = dense_future(TABLE, 4), np.isin(range(12), [2, 8, 9])
    assert (y[:, is_set] == [2, -1, 0.5]).all()
    gain = np.linalg.solve(covariance[is_set][:, is_set], covariance[is_set]).T
    mean, covariance = mean + gain @ (y[0] - mean)[is_set], covariance - gain @ covariance[is_set]
    assert_normal(y[:, ~is_set], mean[~is_set], covariance[~is_set][:, ~is_set])


def test_a_scenario_informs_the_parameters_and_the_volatility():
    levels, grid = np.array([0.0, 1.5]), np.linspace(-7, 7, 401)
    tables = TABLE[:7] + np.multiply.outer(np.tile(levels, 4000), np.eye(7, 3, -6))
    values = {"coefficients": tables, "q": np.tile([Q, -Q], (4000, 1)), "sigma": 0.8}
    mean = dense_future(TABLE, 1)[0][0]
    future = predicted(known(8000, values), 1, given={"a": mean + 2})
    weights = stats.norm.pdf(2, levels[:, None], np.exp(grid / 2)) * stats.norm.pdf(grid, H[0], 0.8)
    weights /= weights.sum()
    for found, right in (
        (future["q"][:, 0, 0] < 0, weights[1].sum()),
        (future["h"][:, 0, 0], weights.sum(axis=0) @ grid),
    ):
        assert abs(found.mean() - right) < 4 * found.std() / np.sqrt(
            future.attrs["effective_draws"]
        )
    with pytest.warns(UserWarning, match="rests on about [12] of the 50 draws"):
        predicted(known(50, {"sigma": 0.3}), 1, given={"a": 40.0})


def test_a_scenario_under_drift_is_a_slice_of_the_free_forecast():
    trace = known(60_000, {"drift": 0.6, "q_drift": 0.5, "sigma": 0.5}, drift=True)
    free = predicted(trace, 3)["y"].values
    centre = np.median(free[:, 2, 1]) + 3
    near = free[abs(free[:, 2, 1] - centre) < 0.15].reshape(-1, 9)
    given = pd.DataFrame({"b": [centre]}, DATES[14:15].to_period())
    future = predicted(
        changed(trace, lambda x: x.head(draw=4000) if "draw" in x else x), 3, given=given
    )
    error = np.sqrt(1 / len(near) + 2 / future.attrs["effective_draws"])
    for ours, right in zip(future["y"].values.reshape(-1, 9).T, near.T, strict=True):
        if np.ptp(ours):
            assert stats.ks_2samp(ours, right).statistic < 2 * error


@pytest.mark.parametrize(
    "given, message",
    [
        ({"z": [1.0]}, "given names 'z'"),
        ({"a": pd.Series({DATES[15]: 1.0})}, "names '1993-10-01"),
        ({"a": pd.Series({DATES[3]: 1.0})}, "names '1990-10-01"),
        ({"a": {2: 1.0}}, "names '2'"),
        ({"a": [1.0, 2.0, 3.0]}, "the horizon is 2"),
        ({"a": ["high"]}, "must hold numbers"),
        ({"a": [np.inf]}, "infinite"),
        ([1.0, 2.0], "must name its series"),
    ],
)
def test_a_bad_scenario_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        sv.forecast(known(5), 2, given=given)


def test_the_table_and_the_fan_chart():
    future = sv.forecast(known(200), 3, given={"c": 2.0}, random_seed=1)
    table = sv.forecast_quantiles(future, [0.025, 0.5])
    y = get_group(future, "predictions")["y"].sel(series="b", time=DATES[13])
    assert table.loc[("b", DATES[13]), "2.5%"] == pytest.approx(np.quantile(y, 0.025))
    assert (table.loc["c"] == 2).all(axis=None)
    ax = sv.plot_forecast(future, kind="series", series="b")
    assert (ax.get_title(), ax.get_ylabel()) == ("Forecast of b", "b")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), table.loc["b", "50%"])
    assert (sv.forecast_quantiles(sv.forecast(known(5), 2, given={"a": np.nan})) != 0).all(
        axis=None
    )


def test_responses_are_those_of_their_date():
    fades = np.linspace(0.2, 1, 10)[:, None]
    values = {"coefficients": TABLE[:7] * fades[..., None], "q": Q * fades, "h": H * fades}
    trace = known(3, values, drift=True)
    for date, fade in ((None, 1), ("1990Q3", 0.2), (DATES[5], fades[3, 0])):
        found = sv.impulse_responses(trace, 4, date=date).isel(chain=0, draw=2)
        companion = np.vstack([fade * TABLE[:6].T, np.eye(3, 6)])
        impact = impact_matrix(fade * Q, 3) * np.exp(fade * H / 2)
        right = [np.linalg.matrix_power(companion, t)[:3, :3] @ impact for t in range(5)]
        np.testing.assert_allclose(found["response"], right, atol=1e-12)
    found = sv.impulse_responses(known(3), 3).isel(chain=0, draw=0)
    variances = np.diag(dense_future(TABLE, 4)[1]).reshape(4, 3, 1)
    explained = (found["response"] ** 2).cumsum("horizon")
    np.testing.assert_allclose(found["variance_share"] * variances, explained)
    for date, message in (("2020", "is not in the sample"), ("1991", "means 4 times")):
        with pytest.raises(ValueError, match=message):
            sv.impulse_responses(trace, date=date)


def test_unstable_draws_are_kept_and_counted():
    # Each lag alone is below one, and their sum decides.
    tables = np.multiply.outer(
        [0.45, 0.55, 0.3, 0.6], np.eye(7, 3) + np.eye(7, 3, -3) * (np.arange(7) < 6)[:, None]
    )
    with pytest.warns(UserWarning, match="2 of 4 draws are unstable"):
        found = sv.impulse_responses(known(4, {"coefficients": tables}))
    assert found["is_stable"].values.tolist() == [[True, False, True, False]]
    assert found.attrs["unstable_draws"] == 2 and np.isfinite(found["response"]).all()
    (ax,), *_ = grid = sv.plot_impulse_responses(found.where(found.is_stable), shock="a")
    stable = found["response"].sel(series="a", shock="a", chain=0, draw=[0, 2])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), stable.mean("draw"))
    assert grid.shape == (3, 1)
    assert "2 of 4" in sv.plot_impulse_responses(found)[0, 0].figure.get_suptitle()
    with pytest.raises(ValueError, match="no shock 'z'"):
        sv.plot_impulse_responses(found, shock="z")


def test_paths_of_ones_own_have_responses_and_no_forecast():
    trace = known(3, priors={"h": lambda name: pm.Normal(name, dims=("time", "series"))})
    assert sv.impulse_responses(trace, 0)["response"].shape == (1, 3, 1, 3, 3)
    with pytest.raises(ValueError, match=r"priors= declared \['h'\]"):
        sv.forecast(trace, 1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"lags": 5}, "needs 14 rows, and the frame has 12"),
        ({"volatility": "shared"}, "volatility must be one of"),
        ({"regressors": OIL[3:]}, "'oil' has no value at 1990-04"),
        ({"regressors": 0 * OIL}, "zero throughout"),
        ({"regressors": OIL.rename("const")}, "called 'const' already"),
        ({"regressors": np.ones(5)}, "5 rows, but 12"),
        ({"priors": {"correlation": np.eye(3)}}, "volatility='correlated'"),
        ({"volatility": "correlated", "priors": {"correlation": np.ones((3, 3))}}, "definite"),
        ({"drift": True, "priors": {"q": 0.0}}, "first date's"),
        ({"drift": True, "regressors": RNG.normal(size=(12, 70))}, "up to 200 coefficients"),
        ({"priors": {"h": 0.0}}, "must be a function"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sv.build_var_model(FRAME, **options)


@pytest.mark.slow
def test_a_drifting_var_is_sampled_saved_and_analysed(tmp_path, capsys):
    options = {"chains": 1, "tune": 30, "draws": 40, "keep_path": 4, **QUIET}
    save_trace(sv.sample(sv.build_var_model(FRAME, drift=True), **options), tmp_path / "var.nc")
    trace = sv.load_trace(tmp_path / "var.nc")
    assert "tree_depth" not in trace.sample_stats
    every, kept = (sv.impulse_responses(trace, 2, date=x)["response"] for x in (None, DATES[4]))
    assert (every.sizes["draw"], kept.sizes["draw"]) == (40, 10)
    variances = (kept.isel(horizon=0) ** 2).sum("shock")
    np.testing.assert_allclose(variances, sv.volatility(trace).sel(time=DATES[4]) ** 2)
    assert main(["forecast", str(tmp_path / "var.nc"), "--output", str(tmp_path)]) == 0
    assert "1993-01-01" in capsys.readouterr().out


def test_future_regressors_are_those_of_the_next_quarters():
    trace = known(20, {"coefficients": TABLE}, regressors=OIL)
    wanted = predicted(trace, 2, regressors=OIL[12:14])
    monthly = predicted(trace, 2, regressors=OIL.resample("MS").interpolate())
    xr.testing.assert_equal(monthly, wanted)
    at_ends = OIL[12:14].set_axis(DATES[12:14] + pd.offsets.QuarterEnd())
    np.testing.assert_array_equal(predicted(trace, 2, regressors=at_ends)["y"], wanted["y"])
    for skipping in (OIL[13:], OIL.drop(DATES[13])):
        with pytest.raises(ValueError, match="'oil' has no value at 1993"):
            predicted(trace, 2, regressors=skipping)


def test_a_scenario_for_a_year_is_not_set_in_each_quarter():
    yearly = pd.Series([1.0], pd.period_range("1993", periods=1, freq="Y"))
    with pytest.raises(ValueError, match="1993, which means 4 times"):
        predicted(known(20), 4, given={"a": yearly})
