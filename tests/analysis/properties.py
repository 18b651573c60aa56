"""Properties of the analyses that need no expected value, on traces that are changed at random.

To run them long, use ``python -m tests.analysis.properties 180``, which takes that many seconds.
"""

import sys
import time
import warnings
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_sv as sv
from pymc_sv._compat import get_group, group_names, new_trace

RUN = {"chains": 2, "cores": 1, "draws": 40, "tune": 60, "random_seed": 1, "quiet": True}
NAMES = ["b", "d", "a", "c"]
DATES = pd.bdate_range("2020", periods=43)


def returns():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(43, 1)) * [1, 0.8, -0.6, 0.7] + 0.5 * rng.normal(size=(43, 4))
    return pd.DataFrame(values * [1, 5, 25, 2], DATES, NAMES)


@cache
def fit(kind):
    """Return a trace, and its model if the analyses need that."""
    frame, options = returns()[:40], {}
    if kind == "factor":
        priors = {"phi": lambda name: pm.Beta(name, 20, 1.5), "mu": pd.Series(0.5, NAMES)}
        priors["loadings"] = lambda name: pm.Normal(name, 0, 20, shape=(4, 1))
        model, options = sv.build_factor_model(frame, priors=priors), {"keep_path": 2}
    elif kind == "var":
        model = sv.build_var_model(frame, persistence=0)
    elif kind == "regression":
        model = sv.build_model(frame["b"], regressors=frame[["d", "a"]], leverage=True)
    else:
        with pm.Model(coords={"time": frame.index, "series": NAMES}) as model:
            mu = pm.Normal("mu", 0, 5, dims="series")
            h = sv.LogVolatilities("h", mu, 0.9, 0.3, dims=("time", "series"))
            sv.Returns("y", h, observed=frame, dims=("time", "series"))
    with warnings.catch_warnings(action="ignore"):
        return sv.sample(model, **RUN, **options), model if kind == "panel" else None


def changed(trace, change):
    return new_trace({name: change(get_group(trace, name)) for name in group_names(trace)})


def selected(trace, **labels):
    """Select from every group the labels that it has, as ``idata.sel`` does with a slice."""

    def select(group):
        own = {
            dim: [x for x in xs if x in group.get_index(dim)]
            for dim, xs in labels.items()
            if dim in group.dims
        }
        return group.sel(own)

    return changed(trace, select)


def analyses(kind, model, names=NAMES):
    """By name, functions of a trace. ``names`` stand for NAMES in the trace."""
    rename = dict(zip(NAMES, names, strict=True))
    options = {"random_seed": 0, "model": model}
    if kind == "regression":
        options["regressors"] = returns()[40:42]
    else:
        options["weights"] = {rename["a"]: 1.0, rename["b"]: -2.0}
    ahead = {key: x for key, x in options.items() if key != "weights"}
    found = {
        "volatility": lambda x: sv.volatility(x, model=model),
        "forecast": lambda x: get_group(sv.forecast(x, 2, **ahead), "predictions")["y"],
        "risk": lambda x: xr.DataArray(sv.value_at_risk(x, 0.1, 2, paths=200, **options)),
    }
    if kind in ("factor", "var"):
        found["covariances"] = lambda x: sv.covariances(x, draws=1000)["covariance"]
        found["last"] = lambda x: sv.covariances(x, dates=DATES[39], draws=1000)["covariance"]
    if kind == "factor":
        rows = returns().rename(columns=rename)
        found["shares"] = lambda x: xr.DataArray(sv.variance_shares(x)["common"])
        found["factors"] = lambda x: sv.factor_paths(x, random_seed=0)
        found["score"] = lambda x: xr.DataArray(sv.predictive_log_score(x, rows, random_seed=0))
    if kind == "regression":
        found["filter"] = lambda x: xr.DataArray(sv.filter_volatility(x).table["volatility"])
    return found


@cache
def baseline(kind, name):
    trace, model = fit(kind)
    return analyses(kind, model)[name](trace)


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def reordering(rng, kind):
    """Reorder labels and axes, rename the series, or cast: no result may change."""
    trace, model = fit(kind)
    posterior, names = get_group(trace, "posterior"), NAMES
    if rng.random() < 0.3 and kind != "regression":
        names = list(rng.permutation(["w", "x", "y", "z"]))
        trace = changed(trace, lambda x: x.assign_coords(series=names) if "series" in x.dims else x)
    else:
        sizes = {**get_group(trace, "observed_data").sizes, **posterior.sizes}
        dims = [x for x in sizes if x not in ("chain", "draw") and rng.random() < 0.6]
        order = {dim: rng.permutation(sizes[dim]) for dim in dims}
        is_everywhere = rng.random() < 0.5
        trace = changed(
            trace,
            lambda x: (
                x.isel(order, missing_dims="ignore") if is_everywhere or "draw" in x.dims else x
            ),
        )
    if rng.random() < 0.4:
        trace = changed(trace, lambda x: x.transpose(*rng.permutation(list(x.dims))))
    if is_single := rng.random() < 0.3:
        trace = changed(
            trace,
            lambda x: x.map(lambda v: v.astype("f4") if v.dtype == float else v, keep_attrs=True),
        )
    name = pick(rng, analyses(kind, model))
    found, right = analyses(kind, model, names)[name](trace), baseline(kind, name)
    right = right.assign_coords({x: names for x in ("series", "other") if x in right.dims})
    return name, found, right, 1e-3 if is_single else 1e-9


def drawing(rng, kind):
    """Select chains and draws: that commutes with any result that is by draw."""
    trace, model = fit(kind)
    labels = {
        "draw": list(rng.permutation(40)[: rng.integers(10, 40)]),
        "chain": pick(rng, [[0], [1], [1, 0]]),
    }
    labels["draw"] = pick(
        rng, [labels["draw"], list(range(40))[rng.integers(20) :: rng.integers(1, 4)]]
    )
    name = pick(
        rng, [x for x in analyses(kind, model) if x in ("volatility", "covariances", "last")]
    )
    right = baseline(kind, name)
    right = right.sel(chain=labels["chain"], draw=[x for x in labels["draw"] if x in right["draw"]])
    return name, analyses(kind, model)[name](selected(trace, **labels)), right, 1e-9


def cutting(rng, kind):
    """Select series or times: a result by those labels keeps its values, or is refused."""
    trace, model = fit(kind)
    options = [{"time": list(DATES[rng.integers(1, 20) : rng.integers(30, 41)])}]
    options += [{"series": list(rng.permutation(NAMES)[: rng.integers(2, 4)])}] * (
        kind != "regression"
    )
    labels = pick(rng, options)
    wanted = ["volatility", "covariances", "filter", "shares" if "series" in labels else "forecast"]
    name = pick(rng, [x for x in analyses(kind, model) if x in wanted])
    found, right = analyses(kind, model)[name](selected(trace, **labels)), baseline(kind, name)
    if name != "forecast":
        right = right.sel({dim: found[dim].values for dim in found.dims})
        assert all(
            set(found.get_index(dim)) == set(xs) for dim, xs in labels.items() if dim in found.dims
        )
    return name, found, right, 1e-9


def spellings(rng, values):
    """Return a labelled table or vector in another order and another container."""
    values = values.iloc[rng.permutation(len(values))]
    if values.ndim == 2:
        values = values.iloc[:, rng.permutation(values.shape[1])]
        array = xr.DataArray(values, dims=["time", "column"])
        return pick(rng, [values, values.reset_index(), array, array.T, dict(values)])
    frame = values.to_frame("weight")
    return pick(
        rng, [values, dict(values), frame, frame.T, frame.reset_index(), xr.DataArray(values)]
    )


def labelling(rng, kind):
    """Permute a labelled input, or change its container: no result may change."""
    trace, model = fit(kind)
    if kind == "regression":
        rows = spellings(rng, returns()[38:42])
        found = get_group(sv.forecast(trace, 2, regressors=rows, random_seed=0), "predictions")["y"]
        return "regressors", found, baseline(kind, "forecast"), 1e-9
    if kind == "factor" and rng.random() < 0.5:
        scores = sv.predictive_log_score(trace, spellings(rng, returns()), random_seed=0)
        return "rows", xr.DataArray(scores.rename_axis(None)), baseline(kind, "score"), 1e-9
    weights = spellings(
        rng, pd.Series({"a": 1.0, "b": -2.0, "c": 0.0, "d": 0.0})[: rng.integers(2, 5)]
    )
    found = sv.value_at_risk(trace, 0.1, 2, paths=200, weights=weights, model=model, random_seed=0)
    return "weights", xr.DataArray(found), baseline(kind, "risk"), 1e-9


PROPERTIES = (reordering, drawing, cutting, labelling)
KINDS = ("factor", "var", "regression", "panel")


def outcome(check, kind, seed):
    """Return "taken", "refused" or "wrong", and what was seen."""
    try:
        name, found, right, tolerance = check(np.random.default_rng(seed), kind)
    except ValueError as error:
        is_named = any(
            x in str(error) for x in ("was cut along", "cut along no axis", "selection left")
        )
        return "refused" if is_named else "wrong", repr(error)
    agrees = set(found.dims) == set(right.dims) and all(
        set(found.get_index(dim)) == set(right.get_index(dim)) for dim in right.dims
    )
    if agrees:
        found = found.sel({dim: right[dim].values for dim in right.dims}).transpose(*right.dims)
        agrees = np.allclose(found, right, tolerance, tolerance)
    return "taken" if agrees else "wrong", name


if __name__ == "__main__":
    for kind in KINDS:
        fit(kind)
    counts, stop, seed = Counter(), time.monotonic() + float(sys.argv[1]), 1000
    while time.monotonic() < stop:
        for check in PROPERTIES:
            for kind in KINDS:
                result, seen = outcome(check, kind, seed := seed + 1)
                counts[check.__name__, result] += 1
                if result == "wrong":
                    print(check.__name__, kind, seed, seen, flush=True)
    print(pd.Series(counts).unstack(fill_value=0))
