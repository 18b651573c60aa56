"""Regression with AR errors, outliers and missing values (Tsay, 2010, sections 12.5 and 12.6).

    y[t] = X[t] beta + z[t] + outlier[t] size[t],    z[t] = sum over k of ar[k] z[t - k] + a[t].

The shocks a have constant or stochastic volatility, and z is zero before the start.
A missing y is filled with a number and marked as a sure outlier with a diffuse size,
so the same step that removes outliers imputes it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.signal import lfilter

from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.distributions.returns import Returns
from pymc_sv.labels import along_time
from pymc_sv.models.design import as_regressors, future_regressors
from pymc_sv.models.priors import DEFAULTS, check_prior_names, declare_stored
from pymc_sv.models.simulation import add_lags, continue_process, simulate
from pymc_sv.models.spec import described_model, instants_at, zones
from pymc_sv.models.stored import StoredFit
from pymc_sv.options import choice, whole_number
from pymc_sv.series import as_returns, instants_of

# The prior sd of a missing value, in standard deviations of the series.
_DIFFUSE = 100.0


def build_ar_model(
    y: Any,
    order: int,
    *,
    regressors: Any = None,
    constant: bool = False,
    outliers: bool = False,
    volatility: str = "constant",
    leverage: bool = False,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """Build an autoregression or a regression with AR errors, with outliers and gaps.

    With ``order=0``, ``outliers=True`` and stochastic volatility, this is SV with jumps in returns.

    Parameters
    ----------
    y : array_like
        NaN is a missing value, which is imputed.
    order : int
        The number of lags, whose coefficients are ``ar``.
    regressors : DataFrame or array_like, optional
    constant : bool, default False
        Add an intercept. It and the regressors have the coefficients ``beta``.
    outliers : bool, default False
        Let each value hold an additive outlier, with probability ``chance`` and a
        normal ``size`` of standard deviation ``size_sd``.
    volatility : {"constant", "stochastic"}, default "constant"
        The shocks have the standard deviation ``sd``, or the log variance ``h``.
    leverage : bool, default False
        As in :func:`build_model`, with stochastic volatility.
    priors : dict, optional
        As in :func:`build_model`. ``size_sd`` is fixed at three times the series' sd
        unless given, and ``"sd2"`` sets a prior on the variance.

    Returns
    -------
    pm.Model
        With outliers or gaps it has ``outlier``, ``size``, and the series without them, ``clean``.
    """
    instants = instants_of(y)
    y, priors, order = (
        as_returns(y, "The values"),
        dict(priors or {}),
        whole_number("order", order, 0),
    )
    stochastic = choice("volatility", volatility, ("constant", "stochastic")) == "stochastic"
    if leverage and not stochastic:
        raise ValueError("leverage needs volatility='stochastic'.")
    frame, spread = as_regressors(regressors, y.index, instants), float(y.std())
    design = pd.concat([pd.DataFrame({"const": 1.0} if constant else {}, y.index), frame], axis=1)
    defaults = _default_priors(y, design, order, outliers, stochastic, leverage)
    check_prior_names(priors, [*defaults, "sigma2" if stochastic else "sd2"])
    priors, missing, filled = defaults | priors, y.isna().to_numpy(), y.fillna(y.mean()).to_numpy()
    coords = {
        "time": y.index.to_numpy(),
        "lag": np.arange(1, order + 1),
        "coefficient": list(design),
    }
    with described_model(
        "autoregression",
        {name: labels for name, labels in coords.items() if len(labels)},
        order=order,
        regressors=list(frame),
        missing=bool(missing.any()),
        constant=constant,
        outliers=outliers,
        stochastic=stochastic,
        leverage=leverage,
        **zones(instants),
    ) as model:
        level = pt.zeros(len(y))
        if design.shape[1]:
            matrix = pm.Data("design", design.to_numpy(), dims=("time", "coefficient"))
            level = matrix @ declare_stored("beta", priors, dims="coefficient")
        effect = pt.zeros(len(y))
        if outliers or missing.any():
            chance, size_sd = (
                declare_stored(key, priors) if outliers else value
                for key, value in (("chance", 0.0), ("size_sd", spread))
            )
            outlier = pm.Bernoulli("outlier", pt.switch(missing, 1.0, chance), dims="time")
            effect = outlier * pm.Normal(
                "size", 0, pt.switch(missing, _DIFFUSE * spread, size_sd), dims="time"
            )
            pm.Deterministic("clean", filled - effect, dims="time")
        mean, errors = level + effect, pt.concatenate([pt.zeros(order), filled - level - effect])
        if order:
            ar = declare_stored("ar", priors, dims="lag")
            mean += sum(ar[k] * errors[order - 1 - k : -1 - k] for k in range(order))
        if stochastic:
            h = LogVolatility(
                "h", *(declare_stored(key, priors) for key in ("mu", "phi", "sigma")), dims="time"
            )
            rho = declare_stored("rho", priors) if leverage else None
            Returns(
                "y", h, rho=rho, mean=mean, zeros="keep", observed=pt.constant(filled), dims="time"
            )
        else:
            pm.Normal("y", mean, declare_stored("sd", priors), observed=filled, dims="time")
    return model


def _default_priors(
    y: pd.Series, design: pd.DataFrame, order: int, outliers: bool, stochastic: bool, leverage: bool
) -> dict[str, Any]:
    spread, defaults = float(y.std()), {}
    if design.shape[1]:
        defaults["beta"] = pm.Normal.dist(
            0, 10 * np.sqrt((y**2).mean() / (design**2).mean().to_numpy())
        )
    if order:
        defaults["ar"] = pm.Normal.dist(0, 0.5)
    if outliers:
        defaults |= {"chance": pm.Beta.dist(5, 95), "size_sd": 3 * spread}
    if not stochastic:
        return defaults | {"sd": pm.HalfNormal.dist(2 * spread)}
    names = ["phi", "sigma", *["rho"] * leverage]
    return (
        defaults
        | {"mu": pm.Normal.dist(2 * np.log(spread), 10)}
        | {name: DEFAULTS[name]() for name in names}
    )


def simulate_ar(
    n: int | pd.Index,
    ar: Sequence[float] = (),
    *,
    level: Any = 0.0,
    sd: float | None = None,
    chance: float = 0.0,
    size_sd: float = 1.0,
    missing: float = 0.0,
    random_seed: Any = None,
    **volatility: Any,
) -> pd.DataFrame:
    """Simulate from the model of :func:`build_ar_model`.

    Parameters
    ----------
    n : int or pandas.Index
        The length, or the dates.
    ar : sequence of float
    level : float or array_like, default 0
        The regression part, such as ``X @ beta``.
    sd : float, optional
        The shocks' constant standard deviation. Without it their volatility is stochastic.
    chance, size_sd : float
        The probability of an outlier, and the standard deviation of its size.
    missing : float, default 0
        The chance that a value is recorded as NaN.
    random_seed : int or Generator, optional
    **volatility
        ``mu``, ``phi``, ``sigma`` and ``rho``, as in :func:`simulate`.

    Returns
    -------
    pandas.DataFrame
        The columns ``y``, ``clean``, ``outlier`` and ``h``.
    """
    if not (0 <= chance <= 1 and 0 <= missing < 1 and size_sd > 0 and (sd is None or sd > 0)):
        raise ValueError("chance and missing must be probabilities, and sd and size_sd positive.")
    rng = np.random.default_rng(random_seed)
    frame = simulate(n, random_seed=rng, **volatility)
    if sd is not None:
        frame = frame.assign(y=sd * rng.standard_normal(len(frame)), h=2 * np.log(sd))
    level = along_time(level, frame.index, "level")
    clean = np.asarray(level) + lfilter([1], np.append(1, -np.asarray(ar, float)), frame["y"])
    outlier = rng.random(len(frame)) < chance
    y = clean + outlier * rng.normal(0, size_sd, len(frame))
    return frame.assign(
        y=np.where(rng.random(len(frame)) < missing, np.nan, y), clean=clean, outlier=outlier
    )


def continue_autoregression(
    fit: StoredFit, index: pd.Index, regressors: Any, rng: np.random.Generator
) -> xr.Dataset:
    """Draw future values, outliers included."""
    options, shape = fit.description, (fit.count, len(index))
    lags = options["order"] + options["leverage"]
    recent = fit.observed["y"].values[::-1][None, :lags]
    if lags and (options["outliers"] or options["missing"]):
        recent = fit.recent("clean", lags)
    level = np.zeros(shape)
    if options["constant"] or options["regressors"]:
        design = np.hstack(
            [
                np.ones((len(index), int(options["constant"]))),
                future_regressors(
                    options["regressors"], regressors, index, instants_at(options, index)
                ),
            ]
        )
        level = fit["beta"] @ design.T
        recent = recent - fit["beta"] @ fit.constants["design"].values[::-1][:lags].T
    ar = fit["ar"] if options["order"] else np.zeros((fit.count, 0))
    if options["stochastic"]:
        last_h, shock = fit.recent("h"), np.zeros(fit.count)
        if options["leverage"]:
            shock = (recent[:, 0] - (ar * recent[:, 1:]).sum(axis=1)) * np.exp(-last_h[:, 0] / 2)
        process = fit.process(rho=fit["rho"] if options["leverage"] else 0.0)
        h, shocks = continue_process(process, last_h[..., None], shock, len(index), rng)
    else:
        h = np.broadcast_to(2 * np.log(fit["sd"])[:, None], shape)
        shocks = np.exp(h / 2) * rng.standard_normal(shape)
    y = level + add_lags(shocks, ar, recent)
    if options["outliers"]:
        y += (
            (rng.random(shape) < fit["chance"][:, None])
            * fit["size_sd"][:, None]
            * rng.standard_normal(shape)
        )
    return xr.Dataset({"h": (("path", "time"), h), "y": (("path", "time"), y)})
