"""A vector autoregression with Cholesky stochastic volatility (Cogley and Sargent, 2005).

u[t] = y[t] - c - B1 y[t-1] - ... - Bp y[t-p],
u[i, t] = sum over j < i of q[i, j] u[j, t] + exp(h[i, t] / 2) eps[i, t].
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sv.distributions.log_volatilities import LogVolatilities
from pymc_sv.distributions.returns import Returns
from pymc_sv.graph.completion import declare_completion
from pymc_sv.graph.laws import FLAT_SD
from pymc_sv.labels import aligned
from pymc_sv.models.priors import check_prior_names, declare, declare_stored
from pymc_sv.models.spec import described_model, zones
from pymc_sv.models.stored import StoredFit
from pymc_sv.options import choice, whole_number
from pymc_sv.series import as_panel, instants_of


def build_var_model(
    frame: Any,
    lags: int = 1,
    *,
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
    persistence : float or one per series, default 1
        The prior mean of a series' own first lag: 1 for levels, and 0 for growth rates.
    errors : {"normal", "t"}, default "normal"
        Student-t errors, with ``nu`` by series, keep rare outliers from moving the volatility.
    priors : dict, optional
        As in :func:`build_model`: ``mu``, ``phi``, ``sigma``, ``nu``, ``coefficients``,
        ``tightness`` and ``cross_tightness``. The last two are the prior sds of a series' own
        first lag and of another's, in units of their errors. At lag l they are divided by l.

    Returns
    -------
    pm.Model
        With ``coefficients`` by regressor and series, ``q`` by pair, and ``h``.
    """
    instants = instants_of(frame)
    frame, lags, priors = as_panel(frame), whole_number("lags", lags), dict(priors or {})
    has_tails = choice("errors", errors, ("normal", "t")) == "t"
    keys = ["mu", "phi", "sigma", "sigma2", "coefficients", "tightness", "cross_tightness"]
    check_prior_names(priors, keys + ["nu"] * has_tails)
    names, values, count = list(map(str, frame)), frame.to_numpy(), frame.shape[1]
    if count < 2 or len(frame) < 2 * lags + 4:
        raise ValueError(f"A VAR({lags}) needs two or more columns and {2 * lags + 4} rows.")
    persistence = aligned(persistence, {"series": names}, "persistence")
    gaps, values = np.nonzero(np.isnan(values)), _filled(frame).to_numpy()
    sizes = np.array([_residual_size(x, lags) for x in values.T])
    later, earlier = np.tril_indices(count, -1)
    coords = {
        "time": frame.index[lags:].to_numpy(),
        "series": names,
        "regressor": [*(f"{x} lag {i + 1}" for i in range(lags) for x in names), "const"],
        "pair": [f"{names[i]} on {names[j]}" for i, j in zip(later, earlier, strict=True)],
    }
    if gaps[0].size:
        coords["gap"] = [f"{names[j]} at {frame.index[t]}" for t, j in zip(*gaps, strict=True)]
    with described_model(
        "var", coords, series=names, lags=lags, errors=errors, **zones(instants)
    ) as model:
        if gaps[0].size:
            whole = _declare_gaps(values, gaps, lags)
            y, design = whole[lags:], _design(whole, lags, pt)
            pm.Deterministic("next_regressors", design[-1], dims="regressor")
        else:
            y, design = values[lags:], _design(values, lags)
            pm.Data("next_regressors", design[-1], dims="regressor")
        prior = priors.get("coefficients")
        prior = _minnesota(priors, values, sizes, lags, persistence) if prior is None else prior
        fitted = pt.dot(design[:-1], declare("coefficients", prior, ("regressor", "series")))
        q = pm.Normal("q", 0, 3 * sizes[later] / sizes[earlier], dims="pair")
        given = {"mu": pm.Normal.dist(2 * np.log(sizes), 10)} | priors
        dynamics = (declare_stored(x, given, dims="series") for x in ("mu", "phi", "sigma"))
        h = LogVolatilities("h", *dynamics, dims=("time", "series"))
        # A rho that is a tensor keeps lambda in the model, given which the errors are normal.
        tails = (
            {"nu": declare_stored("nu", given, dims="series"), "rho": pt.constant(0.0)}
            if has_tails
            else {}
        )
        mean = fitted + pt.dot(y - fitted, pt.zeros((count, count))[earlier, later].set(q))
        series = Returns(
            "y",
            h,
            # A gap's equation is evaluated at a stand-in, which this cancels.
            mean=mean + (values[lags:] - y),
            zeros="keep",
            observed=pt.constant(frame.to_numpy()[lags:]),
            dims=("time", "series"),
            **tails,
        )
        if (gaps[0] >= lags).any():
            declare_completion("gap_equations", series, values[lags:])
    return model


def _filled(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(drop=True).interpolate(limit_direction="both")


def _declare_gaps(values: np.ndarray, gaps: tuple[np.ndarray, ...], lags: int) -> Any:
    """Return the table with a variable in its gaps, whose law the VAR's equations then give."""
    # The first rows have no equations, so a gap there needs a prior.
    sd = np.where(gaps[0] < lags, 10 * values.std(axis=0)[gaps[1]], FLAT_SD)
    return pt.as_tensor(values)[gaps].set(pm.Normal("missing", values[gaps], sd, dims="gap"))


def _design(values: Any, lags: int, maths: Any = np) -> Any:
    """Return the regressors of each row after the first ``lags``, and of the next new one."""
    length = values.shape[0] if maths is np else values.type.shape[0]
    blocks = [values[lags - lag : length + 1 - lag] for lag in range(1, lags + 1)]
    return maths.concatenate([*blocks, np.ones((length + 1 - lags, 1))], axis=1)


def _residual_size(x: np.ndarray, lags: int) -> float:
    design = _design(x[:, None], order := min(lags, 4))[:-1]
    residuals = x[order:] - design @ np.linalg.lstsq(design, x[order:], rcond=None)[0]
    return max(float(residuals.std()), 1e-6 * float(x.std()))


def _minnesota(
    priors: Mapping[str, Any], values: np.ndarray, sizes: np.ndarray, lags: int, persistence: Any
) -> Any:
    defaults = {
        "tightness": pm.LogNormal.dist(np.log(0.2), 1),
        "cross_tightness": pm.LogNormal.dist(np.log(0.1), 1),
    }
    own, cross = (declare_stored(key, defaults | dict(priors)) for key in defaults)
    is_own = np.tile(np.eye(sizes.size), (lags, 1))
    units = sizes / (np.tile(sizes, lags) * np.repeat(np.arange(1, lags + 1), sizes.size))[:, None]
    constant = 10 * np.sqrt((values**2).mean(axis=0, keepdims=True))
    if np.shape(persistence) not in ((), sizes.shape):
        raise ValueError(f"persistence must be a number, or one for each of {sizes.size} series.")
    mean = np.eye(lags * sizes.size + 1, sizes.size) * np.asarray(persistence, float)
    sd = pt.concatenate([units * (own * is_own + cross * (1 - is_own)), constant])
    return lambda name: pm.Normal(name, mean, sd, dims=("regressor", "series"))


def impact_matrix(q: np.ndarray, count: int) -> np.ndarray:
    """Return what turns the orthogonal shocks into the series' errors, on the last two axes."""
    weights = np.tile(np.eye(count), (*q.shape[:-1], 1, 1))
    weights[..., *np.tril_indices(count, -1)] = -q
    return np.linalg.inv(weights)


def error_log_variance(q: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return the log variance of each series' error. ``h`` ends in the axes time and series."""
    return np.log(np.exp(h) @ impact_matrix(q, h.shape[-1]).swapaxes(-1, -2) ** 2)


def continue_var(
    fit: StoredFit, index: pd.Index, regressors: Any, rng: np.random.Generator
) -> xr.Dataset:
    """Draw future values, each of which is a lag of those after it."""
    names, coefficients = fit.description["series"], fit["coefficients"]
    count, (mu, phi, sigma) = len(names), (fit[x] for x in ("mu", "phi", "sigma"))
    impact, h, row = impact_matrix(fit["q"], count), fit.recent("h")[:, 0], fit["next_regressors"]
    last = fit.observed["y"].values[-1]
    if (
        not np.allclose(np.where(np.isnan(last), row[0, :count], last), row[0, :count])
        and "next_regressors" in fit.constants
    ):
        raise ValueError(
            "The trace's last row is not the one that the VAR continues from, since its series "
            "were both renamed and reordered, or its times cut. Pass it as it was sampled."
        )
    steps = []
    for _ in index:
        h = mu + phi * (h - mu) + sigma * rng.standard_normal(h.shape)
        shocks = np.exp(h / 2) * rng.standard_normal(h.shape)
        if fit.description["errors"] == "t":
            shocks *= np.sqrt((fit["nu"] - 2) / rng.chisquare(fit["nu"]))
        y = (row[:, None] @ coefficients)[:, 0] + (impact @ shocks[..., None])[..., 0]
        row = np.column_stack([y, row[:, : -count - 1], row[:, -1]])
        steps.append((y, h))
    dims = ("path", "time", "series")
    values, paths = np.moveaxis(np.array(steps), 0, 2)
    variables = {"y": values, "y_log_variance": error_log_variance(fit["q"], paths), "h": paths}
    return xr.Dataset(
        {x: (dims, v) for x, v in variables.items()}, {"series": fit.labels("series")}
    )
