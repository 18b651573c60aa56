"""One meaning of volatility, one clock, and the try of a reading. Draws of the prior suffice."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv._compat import get_group, new_trace
from pymc_sv.graph.model import read
from pymc_sv.graph.nodes import UnsupportedModelError
from pymc_sv.graph.rows import LateRows
from pymc_sv.graph.series import named_log_variance, returns_of

N, DRAWS = 12, 50
DAYS = pd.bdate_range("2020", periods=N + 6)
Y, X = np.random.default_rng(0).normal(size=(2, N))


def prior_trace(model):
    with model:
        drawn = pm.sample_prior_predictive(
            DRAWS, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    groups = {name: get_group(drawn, name) for name in ("observed_data", "constant_data")}
    return new_trace(groups | {"posterior": get_group(drawn, "prior")})


def walk(name, length=N):
    return sv.LogVolatility(name, 0.0, 0.9, 0.3, shape=length)


def ahead(trace, model, horizon=2, **options):
    return get_group(
        sv.forecast(trace, horizon, model=model, random_seed=0, **options), "predictions"
    )


def leverage_by_shocks():
    z = pm.Normal("z", shape=N)
    sd = pt.exp(pm.Deterministic("h", 0.2 * z.cumsum()) / 2)
    pm.Normal("y", -0.8 * sd * z, 0.6 * sd, observed=Y)
    return sd**2


def leverage_by_differences():
    h = walk("h", N + 1)
    sd = pt.exp(h[:-1] / 2)
    pm.Normal("y", -0.8 * sd * (h[1:] - 0.9 * h[:-1]) / 0.3, 0.6 * sd, observed=Y)
    return sd**2


def factors():
    h, g = walk("h"), walk("g")
    f = pm.Normal("f", 0, pt.exp(g / 2)[:, None] * np.array([1.0, 2.0]), shape=(N, 2))
    pm.Normal("y", (f * np.array([3.0, 0.5])).sum(axis=1), pt.exp(h / 2), observed=Y)
    return pt.exp(h) + 10 * pt.exp(g)


def another_equation():
    h, g = walk("h"), walk("g")
    x = pm.Normal("x", 0, pt.exp(g / 2), observed=X)
    pm.Normal("y", 2 * x, pt.exp(h / 2), observed=Y)
    return pt.exp(h) + 4 * pt.exp(g)


def trend_and_premium():
    h = walk("h")
    pm.Normal("y", pm.Normal("z", shape=N).cumsum() + 0.5 * h, pt.exp(h / 2), observed=Y)
    return pt.exp(h)


@pytest.mark.parametrize(
    "declare",
    [leverage_by_shocks, leverage_by_differences, factors, another_equation, trend_and_premium],
)
def test_volatility_is_the_sd_of_the_surprise(declare):
    with pm.Model() as model:
        pm.Deterministic("right", declare())
    trace = prior_trace(model)
    found = sv.volatility(trace, var_name="y", model=model)
    assert np.allclose(found.values**2, get_group(trace, "posterior")["right"])
    future = ahead(trace, model)
    if declare is another_equation:
        assert np.allclose(
            np.exp(future["y_log_variance"]), np.exp(future["h"]) + 4 * np.exp(future["g"])
        )


@pytest.mark.parametrize(
    ("mean", "cause"),
    [
        (lambda z, h: pt.exp(z), "not linear"),
        (lambda z, h: pt.concatenate([z[1:], [0.0]]), "takes 'z' in pieces"),
        (lambda z, h: pt.concatenate([pt.diff(h), [0.0]]), "takes 'h' in pieces"),
    ],
)
def test_a_shock_of_unknown_variance_is_refused(mean, cause):
    with pm.Model() as model:
        h = walk("h")
        pm.Normal("y", mean(pm.Normal("z", shape=N), h), pt.exp(h / 2), observed=Y)
    with pytest.raises(UnsupportedModelError, match=cause):
        sv.volatility(prior_trace(model), model=model)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("index", [slice(N), np.arange(N), np.arange(N + 6) < N])
def test_a_forecast_starts_after_the_last_return(index, dated):
    with pm.Model(coords={"time": DAYS, "train": DAYS[:N]}) as model:
        g = sv.LogVolatility("g", 0.0, 0.9, 0.3, **{"dims": "time"} if dated else {"shape": N + 6})
        pm.Normal("r", 0, pt.exp(g[index] / 2), observed=Y, dims="train" if dated else None)
    trace = prior_trace(model)
    future, right = ahead(trace, model), get_group(trace, "posterior")["g"].values[..., N : N + 2]
    assert np.allclose(future["h"], right) and np.allclose(future["g"], right)
    assert list(future.get_index("time")) == list(DAYS[N : N + 2] if dated else [N, N + 1])


def test_series_that_end_apart_share_a_clock_and_a_portfolio():
    with pm.Model() as model:
        h = walk("h")
        pm.Normal("y", 0, pt.exp(h[:8] / 2), observed=Y[:8])
        pm.Normal("x", 0, 10 * pt.exp(h / 2), observed=X)
        pm.Normal("survey", pm.Normal("mu"), 1, observed=0.3)
    trace = prior_trace(model)
    future = ahead(trace, model)
    assert np.allclose(future["y_log_variance"], future["h"])
    assert np.allclose(future["x_log_variance"], future["h"] + np.log(100))
    options = {"level": 0.1, "model": model, "paths": 40_000, "random_seed": 0}
    y, both = (
        sv.value_at_risk(trace, weights=w, **options)[1] for w in ({"y": 1}, {"y": 1, "x": 1})
    )
    assert both / y == pytest.approx(np.sqrt(101), rel=0.05)
    with pytest.raises(ValueError, match="several series"):
        sv.value_at_risk(trace, **options)


def test_means_and_data_of_several_series_are_matched_by_label():
    table = np.column_stack([Y, X])
    with pm.Model(coords={"time": DAYS[:N], "asset": ["a", "b"]}) as model:
        h = sv.LogVolatilities("h", -30.0, 0.9, 0.2, dims=("time", "asset"))
        x = pm.Data("x", table[::-1] + 1, dims=("time", "asset"))
        pm.Normal("y", 2 * x, pt.exp(h / 2), observed=table, dims=("time", "asset"))
    trace = prior_trace(model)
    given = pd.DataFrame({"b": [4.0, 2.0], "a": [3.0, 1.0]}, DAYS[[N + 1, N]])
    assert np.allclose(ahead(trace, model, mean=given)["y"], [[1, 2], [3, 4]], atol=1e-3)
    assert np.allclose(ahead(trace, model, data={"x": given})["y"], [[2, 4], [6, 8]], atol=1e-3)
    with pytest.raises(ValueError, match="2 by 2 finite"):
        ahead(trace, model, mean=[1.0, 2.0])


@pytest.mark.parametrize("errors", ["normal", "t", "returns"])
@pytest.mark.parametrize("analysis", ["volatility", "forecast", "filter"])
def test_a_false_reading_is_refused(monkeypatch, analysis, errors):
    def declare():
        with pm.Model() as model:
            h = sv.LogVolatility("h", pm.Normal("mu"), 0.9, 0.3, shape=N)
            if errors == "returns":
                sv.Returns("y", h + 1, rho=-0.5, observed=Y)
            elif errors == "t":
                pm.StudentT("y", nu=5, sigma=pt.exp(h / 2), observed=Y)
            else:
                pm.Normal("y", 0.1, pt.exp(h), observed=Y)
        return model

    run = {
        "volatility": sv.volatility,
        "forecast": lambda trace, model: sv.forecast(trace, 1, model=model),
        "filter": sv.filter_volatility,
    }[analysis]
    trace = prior_trace(declare())
    run(trace, model=declare())
    if analysis == "volatility":
        monkeypatch.setattr(
            "pymc_sv.analysis.volatility.named_log_variance", lambda *_: ("h", 0.0, 1.0)
        )
    elif analysis == "forecast":
        lift = LateRows._lift

        def as_first_row(rows, variable, axis, at):
            is_path = variable.name == "h" and rows.stops and not at.fixed
            return lift(rows, variable, axis, at._replace(fixed=True) if is_path else at)

        monkeypatch.setattr(
            "pymc_sv.analysis.trial.LateRows", type("Faulty", (LateRows,), {"_lift": as_first_row})
        )
    else:
        monkeypatch.setattr("pymc_sv.graph.observations.Coordinate.state", lambda _, h: h - 0.1)
    with pytest.raises(UnsupportedModelError, match="model's own density"):
        run(trace, model=declare())


def test_a_false_form_is_not_stored_in_a_trace(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", 0, pt.exp(walk("h")), observed=Y)
    (series,) = returns_of(reading := read(model))
    assert named_log_variance(reading, series) == ("h", 0, 2)
    monkeypatch.setattr("pymc_sv.graph.series._proved_form", lambda *_: ("h", 0.0, 1.0))
    assert named_log_variance(reading, series) is None


def test_a_custom_density_that_its_draws_do_not_have_is_refused():
    def logp(y, sd):
        return pm.logp(pm.Normal.dist(0, 3 * sd), y)

    with pm.Model() as model:
        sd = pt.exp(walk("h") / 2)
        pm.CustomDist(
            "y", sd, dist=lambda sd, size: pm.Normal.dist(0, sd, size=size), logp=logp, observed=Y
        )
    with pytest.raises(UnsupportedModelError, match="another density than its logp"):
        ahead(prior_trace(model), model)
