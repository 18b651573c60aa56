"""Factor stochastic volatility (Kastner, Fruhwirth-Schnatter and Lopes, 2017).

    y[t] = mean + L f[t] + e[t],    e[i, t] ~ N(0, exp h[i, t]),    f[j, t] ~ N(0, exp g[j, t]).

Every log variance is a stationary AR(1), and those of the factors have level zero. A common log
variance, of a persistent part and a day's own shock, may add to them all.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sv.distributions.factor_returns import FactorReturns
from pymc_sv.distributions.log_volatilities import LogVolatilities
from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.engine.factor.target import variance_floors
from pymc_sv.labels import aligned
from pymc_sv.models.priors import (
    DEFAULTS,
    check_prior_names,
    declare,
    declare_stored,
    describe_prior,
)
from pymc_sv.models.simulation import add_lags
from pymc_sv.models.spec import described_model, zones
from pymc_sv.models.stored import StoredFit
from pymc_sv.options import ERROR_PARAMETERS, choice, whole_number
from pymc_sv.series import as_panel, instants_of, warn_if_prices

_PRIOR_KEYS = ("loadings", "mu", "phi", "sigma", "sigma2", "factor_phi", "factor_sigma")
_COMMON_PRIORS = {"common_phi": "phi", "common_sigma": "sigma", "common_shock_sigma": "sigma"}
# The position of the location among the parameters of each symmetric family.
_LOCATIONS = {"Normal": 0, "Laplace": 0, "Cauchy": 0, "StudentT": 1}


def build_factor_model(
    frame: Any,
    factors: int = 1,
    *,
    restrict: Any = None,
    mean: str = "zero",
    zeros: str = "missing",
    leverage: bool = False,
    errors: str = "normal",
    common_volatility: bool = False,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """Build a factor SV model, for the covariances of many series of returns.

    Parameters
    ----------
    frame : DataFrame
        A column per series, each in any units. NaN is a gap, or a time before a series starts.
    factors : int, default 1
        Fewer than the series. :func:`variance_shares` shows which ones are spare.
    restrict : "triangular", or booleans by series and factor, optional
        The loadings that are zero. "triangular" keeps series i off the factors after the i-th.
        In a table, True marks a zero; labels are matched, and the factors' are 1, 2 and so on.
    mean : {"zero", "constant"}, default "zero"
        A constant mean is ``beta``.
    zeros : {"missing", "keep"}, default "missing"
        Whether an exact zero is a gap, or the number 0.
    leverage : bool, default False
        Tie each series' and each factor's shock to its next log variance, by ``rho`` and
        ``factor_rho``.
    errors : {"normal", "t"}, default "normal"
        Student-t shocks of unit variance, with ``nu`` and ``factor_nu`` degrees of freedom.
    common_volatility : bool, default False
        Add to every log variance an AR(1) ``common_h`` (with ``common_phi`` and ``common_sigma``)
        and a day's own ``common_shock`` (with ``common_shock_sigma``). With ``errors="t"`` this is
        the model for covariance forecasts. It takes neither leverage nor a mean.
    priors : dict, optional
        As in :func:`build_model`: ``loadings``, ``mu``, ``phi``, ``sigma``, ``factor_phi``,
        ``factor_sigma``, ``beta``, and those of the last three options. By default a loading is
        normal, with an sd that is its series' size times its factor's ``loading_scale``, which
        shrinks a spare factor away.

    Returns
    -------
    pm.Model
        With those variables, and the paths ``h`` and ``factor_h``. Sample it with :func:`sample`.
    """
    if errors in ERROR_PARAMETERS and errors not in ("normal", "t"):
        raise ValueError(f"The factor model does not take errors={errors!r}. Use errors='t'.")
    shapes = ["rho"] * bool(leverage) + ["nu"] * (choice("errors", errors, ("normal", "t")) == "t")
    instants, frame, priors = instants_of(frame), as_panel(frame), dict(priors or {})
    zeros, count = choice("zeros", zeros, ("missing", "keep")), whole_number("factors", factors)
    names, has_mean = (
        list(map(str, frame)),
        choice("mean", mean, ("zero", "constant")) == "constant",
    )
    _check_columns(frame, count)
    has_common = bool(choice("common_volatility", common_volatility, (False, True)))
    if has_common and (leverage or has_mean):
        raise ValueError(
            "common_volatility takes neither leverage nor mean='constant'. Drop one of them; for "
            "a mean, subtract it from the returns."
        )
    optional = [*shapes, *(f"factor_{key}" for key in shapes), *["beta"] * has_mean]
    optional += [*_COMMON_PRIORS] * has_common
    check_prior_names(priors, [*_PRIOR_KEYS, "factor_sigma2", *optional])
    free = _free_pattern(restrict, frame.columns, count)
    values = frame.to_numpy()
    sizes = np.sqrt(np.nanmean(np.where(values == 0, np.nan, values) ** 2, axis=0))
    coords = {"time": frame.index.to_numpy(), "series": names, "factor": range(1, count + 1)}
    description = {"series": names, "mean": mean, "zeros": zeros, "shapes": shapes}
    description |= _symmetries(priors, free, bool(leverage))
    description |= {"common": True} if has_common else {}
    with described_model("factor", coords, **description, **zones(instants)) as model:
        defaults = {
            "mu": pm.Normal.dist(2 * np.log(sizes), 10),
            "beta": pm.Normal.dist(0, 10 * sizes),
        }
        defaults |= {f"factor_{key}": DEFAULTS[key]() for key in ("phi", "sigma", *shapes)}
        own = [declare_stored(x, defaults | priors, dims="series") for x in ("mu", "phi", "sigma")]
        common = [
            declare_stored(x, defaults | priors, dims="factor")
            for x in ("factor_phi", "factor_sigma")
        ]
        means = declare_stored("beta", defaults | priors, dims="series") if has_mean else 0 * sizes
        pairs = {
            key: [
                declare_stored(name, defaults | priors, dims=dim)
                for name, dim in ((key, "series"), (f"factor_{key}", "factor"))
            ]
            for key in shapes
        }
        FactorReturns(
            "y",
            LogVolatilities("h", *own, dims=("time", "series")),
            LogVolatilities("factor_h", 0.0, *common, dims=("time", "factor")),
            _declare_loadings(priors.get("loadings"), free, sizes),
            means,
            zeros == "missing",
            floors=variance_floors(values),
            common=_declare_common(priors) if has_common else 0.0,
            observed=pt.constant(values),
            dims=("time", "series"),
            **pairs,
        )
    return model


def _declare_common(priors: Mapping[str, Any]) -> Any:
    given = {name: DEFAULTS[key]() for name, key in _COMMON_PRIORS.items()} | dict(priors)
    phi, sigma, shock_sigma = (declare_stored(name, given) for name in _COMMON_PRIORS)
    persistent = LogVolatility("common_h", 0.0, phi, sigma, dims="time")
    return persistent + LogVolatility("common_shock", 0.0, 0.0, shock_sigma, dims="time")


def common_names(description: Mapping[str, Any]) -> list[str]:
    """List the paths that add to every log variance."""
    return ["common_h", "common_shock"] * bool(description.get("common"))


def _check_columns(frame: pd.DataFrame, count: int) -> None:
    if count >= frame.shape[1]:
        raise ValueError(
            f"{count} factor(s) are too many for {frame.shape[1]} series. Ask for fewer factors "
            "than series; at most a third as many is usual."
        )
    warn_if_prices(frame.to_numpy().ravel())
    correlation = np.abs(np.triu(frame.corr(min_periods=min(len(frame), 10)).to_numpy(), 1))
    for first, second in zip(*np.nonzero(correlation > 1 - 1e-12), strict=True):
        raise ValueError(
            f"The column {frame.columns[second]!r} duplicates {frame.columns[first]!r}, so neither "
            "has a variance of its own. Drop one."
        )


def _free_pattern(restrict: Any, columns: pd.Index, count: int) -> np.ndarray:
    shape = (len(columns), count)
    if restrict is None or isinstance(restrict, str):
        is_triangular = choice("restrict", restrict, (None, "triangular"))
        return np.tri(*shape, dtype=bool) if is_triangular else np.ones(shape, bool)
    axes = {"series": columns, "factor": np.arange(1, count + 1)}
    is_by_series = isinstance(restrict, pd.DataFrame) and restrict.index.isin(columns).any()
    if is_by_series and not any(str(x).isdigit() for x in restrict.columns):
        # The factors have no names, so names of the user's own only count them.
        restrict = restrict.set_axis(range(restrict.shape[1]), axis=1)
    zero = np.asarray(aligned(restrict, axes, "restrict"))
    if zero.shape != shape or not np.isin(zero, (0, 1)).all():
        raise ValueError(f"restrict must be 'triangular', or booleans of shape {shape}.")
    if zero.all(axis=0).any():
        raise ValueError("restrict leaves a factor with no series. Ask for one factor fewer.")
    return ~zero.astype(bool)


def _symmetries(priors: Mapping[str, Any], free: np.ndarray, leverage: bool) -> dict[str, bool]:
    """Say whether the posterior is the same with the factors' signs, or their order, changed."""
    given = {
        key: describe_prior(x) for key, x in priors.items() if key.startswith(("factor", "load"))
    }
    loadings = given.get("loadings", {"family": "Normal", "parameters": [0]})
    position = _LOCATIONS.get(loadings.get("family", ""))
    are_alike = all(
        "custom" not in x and not any(np.ptp(p) for p in x.get("parameters", [x.get("value")]))
        for x in given.values()
    )
    is_even = position is not None and not np.any(loadings["parameters"][position])
    return {
        # A factor's rho changes sign with it, and only its default prior is known to be even.
        "any_sign": is_even and not (leverage and "factor_rho" in priors),
        "any_order": bool(are_alike and free.all()),
    }


def _declare_loadings(prior: Any, free: np.ndarray, sizes: np.ndarray) -> Any:
    dims = ("series", "factor")
    if prior is None:
        scales = sizes[:, None] * pm.HalfNormal("loading_scale", 0.5, dims="factor")
        if free.all():
            return pm.Normal("loadings", 0, scales, dims=dims)
        entries = pm.Normal("free_loadings", 0, scales[free.nonzero()], shape=int(free.sum()))
    elif free.all():
        entries = declare("loadings", prior, dims)
    else:
        pm.modelcontext(None).add_coord("free_loading", range(free.sum()))
        entries = declare("free_loadings", prior, "free_loading")
    if isinstance(entries, np.ndarray):
        raise ValueError("The loadings cannot be fixed. Give them a narrow prior instead.")
    if free.all():
        return entries
    return pm.Deterministic(
        "loadings", pt.zeros(free.shape)[free.nonzero()].set(entries), dims=dims
    )


class Future(NamedTuple):
    """Future log variances, and their shocks' mean and log variance given paths and lambda.

    Each is by draw, step and path: the series first, and then the factors. ``common`` has any
    common paths by name, which ``h`` leaves out.
    """

    h: np.ndarray
    shift: np.ndarray
    log_variance: np.ndarray
    common: dict[str, np.ndarray]


def series_then_factors(fit: StoredFit, name: str) -> np.ndarray:
    """Return a parameter of the series and then of the factors, whose level is zero."""
    common = 0 * fit["factor_phi"] if name == "mu" else fit[f"factor_{name}"]
    return np.concatenate([fit[name], common], axis=1)


def _last(fit: StoredFit, *names: str) -> np.ndarray:
    return np.concatenate([fit.recent(name)[:, 0] for name in names], axis=1)


def means_of(fit: StoredFit) -> np.ndarray:
    """Return the series' means, by draw."""
    return fit["beta"] if fit.description["mean"] == "constant" else 0 * fit["mu"]


def _last_errors(fit: StoredFit, h: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the standardised shocks behind the last row, by conditioning a draw from their prior."""
    y, loadings = fit.observed["y"].values[-1], fit["loadings"]
    seen = ~np.isnan(y) & ((y != 0) | (fit.description["zeros"] == "keep"))
    scales = _last(fit, "y_lambda", "factor_lambda") if "nu" in fit.description["shapes"] else 1.0
    sd, errors = np.sqrt(np.exp(h) * scales), rng.standard_normal(h.shape)
    deviation = np.where(seen, y - means_of(fit), 0.0) / sd[:, : y.size]
    design = seen[:, None] * loadings * sd[:, None, y.size :] / sd[:, : y.size, None]
    precision = design.swapaxes(1, 2) @ design + np.eye(design.shape[2])
    pull = design.swapaxes(1, 2) @ (deviation - errors[:, : y.size])[..., None]
    common = np.linalg.solve(precision, pull + errors[:, y.size :, None])
    own = np.where(seen, deviation - (design @ common)[..., 0], errors[:, : y.size])
    return np.concatenate([own, common[..., 0]], axis=1)


def future_paths(fit: StoredFit, horizon: int, rng: np.random.Generator) -> Future:
    """Continue the series' and the factors' paths."""
    mu, phi, sigma = (series_then_factors(fit, name) for name in ("mu", "phi", "sigma"))
    shapes, steps = fit.description["shapes"], [_last(fit, "h", "factor_h")]
    eta, rho = rng.standard_normal((horizon + 1, *mu.shape)), 0 * mu
    if "rho" in shapes:
        rho = series_then_factors(fit, "rho")
        eta[0] = rho * _last_errors(fit, steps[0], rng) + np.sqrt(1 - rho**2) * eta[0]
    for shock in eta[:-1]:
        steps.append(mu + phi * (steps[-1] - mu) + sigma * shock)
    log_variance = h = np.array(steps[1:])
    if "nu" in shapes:
        half = series_then_factors(fit, "nu") / 2
        log_variance = h + np.log((half - 1) / rng.standard_gamma(half, h.shape))
    common = _future_common(fit, horizon, rng)
    log_variance = log_variance + sum(x.T[..., None] for x in common.values())
    parts = h, np.exp(log_variance / 2) * rho * eta[1:], log_variance + np.log1p(-(rho**2))
    own, shift, log_variance = (x.swapaxes(0, 1) for x in parts)
    return Future(own, shift, log_variance, common)


def _future_common(fit: StoredFit, horizon: int, rng: np.random.Generator) -> dict[str, Any]:
    if not (names := common_names(fit.description)):
        return {}
    phi, *sds = (fit[name][:, None] for name in _COMMON_PRIORS)
    steps, shocks = (sd * rng.standard_normal((fit.count, horizon)) for sd in sds)
    return dict(zip(names, (add_lags(steps, phi, fit.recent(names[0])), shocks), strict=True))


def continue_factors(
    fit: StoredFit, index: pd.Index, regressors: Any, rng: np.random.Generator
) -> xr.Dataset:
    """Draw future returns and log variances."""
    future, loadings = future_paths(fit, len(index), rng), fit["loadings"].swapaxes(1, 2)
    shocks = future.shift + np.exp(future.log_variance / 2) * rng.standard_normal(future.h.shape)
    (h, g), (own, common) = (np.split(x, loadings.shape[2:], axis=2) for x in (future.h, shocks))
    dims, added = ("path", "time", "series"), sum(x[..., None] for x in future.common.values())
    variables = {
        "y": (dims, means_of(fit)[:, None] + own + common @ loadings),
        "y_log_variance": (dims, np.log(np.exp(h) + np.exp(g) @ loadings**2) + added),
        "h": (dims, h),
        "factor_h": (("path", "time", "factor"), g),
        **{name: (dims[:2], x) for name, x in future.common.items()},
    }
    return xr.Dataset(variables, {dim: fit.labels(dim) for dim in ("series", "factor")})
