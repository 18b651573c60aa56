"""A vector autoregression with Cholesky stochastic volatility (Cogley and Sargent, 2005).

u[t] = y[t] - B1 y[t-1] - ... - Bp y[t-p] - c - G x[t],
u[i, t] = sum over j < i of q[i, j] u[j, t] + exp(h[i, t] / 2) eps[i, t].
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.returns import Returns, declare_scales
from pymc_sv.graph.completion import declare_completion
from pymc_sv.graph.laws import FLAT_SD
from pymc_sv.labels import aligned, dates_of
from pymc_sv.models.axes import drifting_names, implied_axes
from pymc_sv.models.design import as_regressors
from pymc_sv.models.priors import check_prior_names, declare, declare_stored
from pymc_sv.models.spec import described_model, zones
from pymc_sv.models.var_volatility import VOLATILITIES, declare_log_variances
from pymc_sv.options import choice, whole_number
from pymc_sv.series import as_panel, instants_of

# A draw of drifting coefficients costs the cube of their number.
_MOST_DRIFTING = 200
_TABLE = ("regressor", "series")


def build_var_model(
    frame: Any,
    lags: int = 1,
    *,
    volatility: str = "independent",
    drift: bool = False,
    regressors: Any = None,
    persistence: Any = 1.0,
    errors: str = "normal",
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """Build a VAR with stochastic volatility, under a Minnesota prior whose tightness is learnt.

    Parameters
    ----------
    frame : DataFrame
        A column per series. Each error is regressed on those of the columns before. NaN is a
        gap, which is sampled as ``missing`` and adds nothing to the log likelihood.
    lags : int, default 1
        The first so many rows are conditioned on.
    volatility : {"independent", "correlated", "common"}, default "independent"
        An AR(1) log variance for each orthogonal shock; those with correlated innovations; or
        one that scales a constant covariance, so that the order of the columns does not matter.
    drift : bool, default False
        Let the coefficients follow random walks, and ``q`` too unless the volatility is common.
    regressors : DataFrame or Series, optional
        Exogenous variables, which enter every equation at their own date.
    persistence : float or one per series, default 1
        The prior mean of a series' own first lag: 1 for levels, and 0 for growth rates.
    errors : {"normal", "t"}, default "normal"
        Student-t errors keep rare outliers from moving the volatility. Each orthogonal shock has
        its own ``nu``; under a common volatility the errors are multivariate t.
    priors : dict, optional
        As in :func:`build_model`: ``mu``, ``phi``, ``sigma``, ``nu``, ``coefficients``, ``q``,
        ``correlation``, ``drift``, ``q_drift``, ``tightness`` and ``cross_tightness``. The last
        two are the prior sds of a series' own first lag and of another's, in units of their
        errors. At lag l they are divided by l. Under ``drift`` a distribution for
        ``coefficients`` or ``q`` is that of the first date, and a function declares the whole
        path, with time first. So does one for ``h``.

    Returns
    -------
    pm.Model
        With ``coefficients`` by regressor and series, ``q`` by pair, and ``h``.
    """
    instants = instants_of(frame)
    frame, lags, priors = as_panel(frame), whole_number("lags", lags), dict(priors or {})
    names, count = list(map(str, frame)), frame.shape[1]
    if count < 2:
        raise ValueError("A VAR needs two or more columns. For one series use sv.build_ar_model.")
    if len(frame) < 2 * lags + 4:
        raise ValueError(
            f"A VAR with {lags} lag(s) needs {2 * lags + 4} rows, and the frame has {len(frame)}. "
            "Use fewer lags, or more rows."
        )
    exogenous = _exogenous(regressors, frame.index, instants, lags)
    options = {
        "series": names,
        "lags": lags,
        "errors": choice("errors", errors, ("normal", "t")),
        "volatility": choice("volatility", volatility, VOLATILITIES),
        "drift": bool(choice("drift", drift, (False, True))),
        "regressors": list(exogenous),
    }
    axes, drifting = implied_axes({"kind": "var", **options}), drifting_names(options)
    _check(options, axes["regressor"], priors)
    own_paths = [x for x in ("h", *drifting) if callable(priors.get(x))]
    persistence = aligned(persistence, {"series": names}, "persistence")
    gaps, values = np.nonzero(frame.isna().to_numpy()), _filled(frame).to_numpy()
    sizes = np.array([_residual_size(x, lags) for x in values.T])
    coords = {"time": frame.index[lags:].to_numpy(), **axes}
    if gaps[0].size:
        coords["gap"] = [f"{names[j]} at {frame.index[t]}" for t, j in zip(*gaps, strict=True)]
    with described_model("var", coords, **options, own_paths=own_paths, **zones(instants)) as model:
        # The next row's exogenous values are given with each forecast.
        x = np.vstack([exogenous.to_numpy(float), np.zeros(exogenous.shape[1])])
        y, design = values[lags:], _design(values, lags, x)
        spreads = np.sqrt((design[:-1] ** 2).mean(axis=0))
        if gaps[0].size:
            whole = _declare_gaps(values, gaps, lags)
            y, design = whole[lags:], _design(whole, lags, x, pt)
            pm.Deterministic("next_regressors", design[-1], dims="regressor")
        else:
            pm.Data("next_regressors", design[-1], dims="regressor")
        if priors.get("coefficients") is None:
            priors["coefficients"] = _minnesota(priors, values, sizes, spreads, lags, persistence)
        if drift:
            # So ``drift`` is the sd that a period's steps add to a mean, in units of its error.
            units = sizes / (spreads[:, None] * np.sqrt(spreads.size))
            coefficients = _declare_walk("coefficients", _TABLE, "drift", 0.02, units, priors)
            fitted = (design[:-1, :, None] * coefficients).sum(axis=1)
        else:
            fitted = pt.dot(design[:-1], declare("coefficients", priors["coefficients"], _TABLE))
        h, q_prior = declare_log_variances(volatility, sizes, priors)
        mean = fitted + _explained(y - fitted, sizes, "q" in drifting, {"q": q_prior} | priors)
        series = Returns(
            "y",
            **_errors(h, options, priors),
            # A gap's equation is evaluated at a stand-in, which this cancels.
            mean=mean + (values[lags:] - y),
            zeros="keep",
            observed=pt.constant(frame.to_numpy()[lags:]),
            dims=("time", "series"),
        )
        if (gaps[0] >= lags).any():
            declare_completion("gap_equations", series, values[lags:])
    return model


def _exogenous(regressors: Any, index: pd.Index, instants: Any, lags: int) -> pd.DataFrame:
    """Return the regressors of the rows that have equations. Dated ones need no others."""
    first = lags if dates_of(regressors) is not None else 0
    table = as_regressors(regressors, index[first:], None if instants is None else instants[first:])
    table = table.iloc[lags - first :]
    for name in (x for x in table if not table[x].any()):
        raise ValueError(f"Regressor '{name}' is zero throughout, so it has no effect. Drop it.")
    return table


def _check(options: dict[str, Any], labels: list[str], priors: Mapping[str, Any]) -> None:
    """Refuse options that do not go together."""
    size, volatility = len(labels) * len(options["series"]), options["volatility"]
    for name in (x for x in options["regressors"] if labels.count(x) > 1):
        raise ValueError(f"The VAR has a regressor called '{name}' already. Rename that column.")
    if options["drift"] and size > _MOST_DRIFTING:
        raise ValueError(
            f"drift=True takes up to {_MOST_DRIFTING} coefficients, and this VAR has {size}. Use "
            "fewer series or lags."
        )
    if "h" in priors and not (callable(priors["h"]) and volatility == "independent"):
        raise ValueError(
            "priors['h'] must be a function of the name that declares the log variances by time "
            "and series. It takes the place of volatility=, so drop that."
        )
    keys = ["coefficients", "tightness", "cross_tightness", "q"]
    keys += ["h"] if "h" in priors else ["mu", "phi", "sigma", "sigma2"]
    keys += ["nu"] * (options["errors"] == "t") + ["correlation"] * (volatility == "correlated")
    check_prior_names(priors, keys + ["drift", "q_drift"][: len(drifting_names(options))])


def _declare_walk(
    name: str,
    dims: tuple[str, ...],
    scale_name: str,
    usual_scale: float,
    units: np.ndarray,
    priors: Mapping[str, Any],
) -> Any:
    """Declare random walks whose steps' sds are one scale times ``units``; return time first."""
    if callable(prior := priors[name]):
        return declare(name, prior, ("time", *dims))
    if not isinstance(prior, TensorVariable):
        raise ValueError(
            f"With drift=True, priors['{name}'] must be the distribution of the first date's "
            "values, such as pm.Normal.dist(0, 1), or a function that declares the whole path."
        )
    scale = declare_stored(scale_name, {scale_name: pm.HalfNormal.dist(usual_scale), **priors})
    pm.Data(f"{scale_name}_units", units, dims=dims)
    walk = pm.GaussianRandomWalk(name, sigma=scale * units, init_dist=prior, dims=(*dims, "time"))
    return pt.moveaxis(walk, -1, 0)


def _explained(errors: Any, sizes: np.ndarray, drifts: bool, priors: Mapping[str, Any]) -> Any:
    """Declare ``q``, and return what each error takes from those before it."""
    count = sizes.size
    later, earlier = np.tril_indices(count, -1)
    if not drifts:
        q = declare_stored("q", priors, dims="pair")
        return pt.dot(errors, pt.zeros((count, count))[earlier, later].set(q))
    q = _declare_walk("q", ("pair",), "q_drift", 0.05, sizes[later] / sizes[earlier], priors)
    return pt.dot(q * errors[:, earlier], np.eye(count)[later])


def _errors(h: Any, options: Mapping[str, Any], priors: Mapping[str, Any]) -> dict[str, Any]:
    """Declare any heavy tails; return the arguments of :class:`Returns` for the errors."""
    if options["errors"] == "normal":
        return {"h": h}
    if options["volatility"] == "common":
        # A multiplier for each orthogonal shock would bring the order of the columns back.
        nu = declare_stored("nu", priors)
        scales = declare_scales("y_lambda", h[:, 0], nu, None, {"dims": "time"})
        return {"h": h + pt.log(scales)[:, None]}
    nu = declare_stored("nu", priors, dims="series")
    if options["volatility"] == "correlated" or "h" in priors:
        scales = declare_scales("y_lambda", h, nu, None, {"dims": ("time", "series")})
        return {"h": h + pt.log(scales)}
    # A rho that is a tensor keeps lambda in the model, given which the errors are normal.
    return {"h": h, "nu": nu, "rho": pt.constant(0.0)}


def _filled(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(drop=True).interpolate(limit_direction="both")


def _declare_gaps(values: np.ndarray, gaps: tuple[np.ndarray, ...], lags: int) -> Any:
    """Return the table with a variable in its gaps, whose law the VAR's equations then give."""
    # The first rows have no equations, so a gap there needs a prior.
    sd = np.where(gaps[0] < lags, 10 * values.std(axis=0)[gaps[1]], FLAT_SD)
    return pt.as_tensor(values)[gaps].set(pm.Normal("missing", values[gaps], sd, dims="gap"))


def _design(values: Any, lags: int, exogenous: Any = None, maths: Any = np) -> Any:
    """Return the regressors of each row after the first ``lags``, and of the next new one."""
    length = values.shape[0] if maths is np else values.type.shape[0]
    blocks = [values[lags - lag : length + 1 - lag] for lag in range(1, lags + 1)]
    known = np.ones((length + 1 - lags, 1))
    known = known if exogenous is None else np.hstack([known, exogenous])
    return maths.concatenate([*blocks, known], axis=1)


def _residual_size(x: np.ndarray, lags: int) -> float:
    design = _design(x[:, None], order := min(lags, 4))[:-1]
    residuals = x[order:] - design @ np.linalg.lstsq(design, x[order:], rcond=None)[0]
    return max(float(residuals.std()), 1e-6 * float(x.std()))


def _minnesota(
    priors: Mapping[str, Any],
    values: np.ndarray,
    sizes: np.ndarray,
    spreads: np.ndarray,
    lags: int,
    persistence: Any,
) -> Any:
    defaults = {
        "tightness": pm.LogNormal.dist(np.log(0.2), 1),
        "cross_tightness": pm.LogNormal.dist(np.log(0.1), 1),
    }
    own, cross = (declare_stored(key, defaults | dict(priors)) for key in defaults)
    is_own = np.tile(np.eye(sizes.size), (lags, 1))
    units = sizes / (np.tile(sizes, lags) * np.repeat(np.arange(1, lags + 1), sizes.size))[:, None]
    diffuse = 10 * np.sqrt((values**2).mean(axis=0)) / spreads[lags * sizes.size :, None]
    if np.shape(persistence) not in ((), sizes.shape):
        raise ValueError(f"persistence must be a number, or one for each of {sizes.size} series.")
    mean = np.eye(spreads.size, sizes.size) * np.asarray(persistence, float)
    sd = pt.concatenate([units * (own * is_own + cross * (1 - is_own)), diffuse])
    return pm.Normal.dist(mean, sd, shape=mean.shape)


def impact_matrix(q: np.ndarray, count: int) -> np.ndarray:
    """Return what turns the orthogonal shocks into the series' errors, on the last two axes."""
    weights = np.tile(np.eye(count), (*q.shape[:-1], 1, 1))
    weights[..., *np.tril_indices(count, -1)] = -q
    return np.linalg.inv(weights)


def error_log_variance(impact: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return the log variance of each series' error. Time is the last of the leading axes."""
    return np.log(np.einsum("...ij,...j->...i", impact**2, np.exp(h)))
