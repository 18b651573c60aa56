"""The ready-made univariate model."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_sv.distributions.returns import ZERO_POLICIES, Returns
from pymc_sv.labels import aligned
from pymc_sv.models.axes import implied_axes, parameter_dims
from pymc_sv.models.design import as_regressors, design_matrix
from pymc_sv.models.offsets import checked_season, declare_offset, offset_data, season_levels
from pymc_sv.models.priors import (
    check_prior_names,
    declare,
    declare_or_default,
    describe_prior,
)
from pymc_sv.models.realised import CONTAINER, check_realised, declare_realised, log_realised
from pymc_sv.models.spec import Spec, described_model, zones
from pymc_sv.models.volatility import declare_volatility
from pymc_sv.options import ERROR_PARAMETERS, choice, whole_number
from pymc_sv.series import as_returns, instants_of

DATA_DIMS = {
    "returns": ("time",),
    "mu_centre": (),
    "design": ("time", "coefficient"),
    "beta_scale": ("coefficient",),
    "volatility_regressors": ("time", "volatility_coefficient"),
    "gamma_scale": ("volatility_coefficient",),
    "season_index": ("time",),
    CONTAINER: ("time",),
}


def build_model(
    y: Any,
    *,
    leverage: bool = False,
    errors: str = "normal",
    mean: str | Callable[[Any], Any] | None = None,
    ar: int = 0,
    regressors: Any = None,
    in_mean: bool = False,
    order: int = 1,
    components: int = 1,
    state_dependent: bool = False,
    zeros: str = "censor",
    zero_threshold: float | None = None,
    volatility_regressors: Any = None,
    season: str | int | None = None,
    realised: Any = None,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """Build a stochastic volatility model for one series of returns.

    Parameters
    ----------
    y : array_like
        Returns, oldest first, in any units. NaN is a gap. A pandas index becomes
        the ``time`` coordinate.
    leverage : bool, default False
        Correlate today's return with tomorrow's volatility, through ``rho``.
    errors : {"normal", "t", "lognormal", "skew", "ged"}, default "normal"
        Unit-variance normal, Student-t (``nu``), normal-log-normal (``tau``), skewed and
        heavy-tailed (``skew`` and ``tails``), or generalised (``power``) errors.
    mean : {"zero", "constant"} or callable, optional
        By default zero, or a constant if there are lags or regressors. A function
        is called with ``h`` inside the model, and returns any PyMC expression.
    ar : int, default 0
        Lags of ``y`` in the mean. A lag before the start or in a gap counts as zero.
    regressors : DataFrame or array_like, optional
        Further columns of the mean. Their names label ``beta``.
    in_mean : bool, default False
        Add the risk premium ``premium * exp(h / 2)`` to the mean.
    order : int, default 1
        Make ``h`` an AR(p) of this order. ``phi`` is then a vector, and by default
        follows from priors on the partial autocorrelations ``pacf``.
    components : int, default 1
        Make ``h`` the sum of so many AR(1) ``components``, each with its own ``phi``,
        ``sigma`` and ``rho``.
    state_dependent : bool, default False
        Make ``h`` a :class:`StateDependentVolatility`.
    zeros, zero_threshold
        The treatment of exact zeros, as in :class:`Returns`. "no_trade" adds ``zero_chance``.
    volatility_regressors : DataFrame or array_like, optional
        Columns whose coefficients ``gamma`` add to the log variance, beside the path ``h``.
    season : {"weekday", "month", "time of day"} or int, optional
        Add an effect ``seasonal`` to the log variance for each weekday, month or time of
        day of the dates, or for each place in a cycle of so many returns. They sum to zero.
    realised : Series or array_like, optional
        Each day's realised or :func:`range_variance`, in the squared units of ``y``, matched by
        date. Its log measures ``h``, with ``realised_bias`` and ``realised_noise``. NaN is a gap.
    priors : dict, optional
        By parameter name: a number to fix it, a distribution such as
        ``pm.Normal.dist(0, 1)``, or a function that takes the name and declares it.
        Use the key ``"sigma2"`` for a prior on sigma squared.

    Returns
    -------
    pm.Model
        With the variables ``mu``, ``phi``, ``sigma``, ``h``, ``y`` and those named above.
    """
    instants = instants_of(y)
    y, priors = as_returns(y), dict(priors or {})
    frame, covariates = (
        as_regressors(x, y.index, instants) for x in (regressors, volatility_regressors)
    )
    season, dates = checked_season(season), y.index if instants is None else instants
    if mean is None:
        has_intercept = bool((frame.nunique() == 1).any())
        mean = "constant" if (ar or regressors is not None) and not has_intercept else "zero"
    spec = Spec(
        leverage=bool(choice("leverage", leverage, (False, True))),
        errors=choice("errors", errors, ERROR_PARAMETERS),
        mean="custom" if callable(mean) else choice("mean", mean, ("zero", "constant")),
        ar=whole_number("ar", ar, least=0),
        regressors=list(frame.columns),
        in_mean=bool(choice("in_mean", in_mean, (False, True))),
        order=whole_number("order", order),
        components=whole_number("components", components),
        state_dependent=bool(choice("state_dependent", state_dependent, (False, True))),
        zeros=choice("zeros", zeros, ZERO_POLICIES),
        zero_threshold=None if zero_threshold is None else float(zero_threshold),
        volatility_regressors=list(covariates.columns),
        season=season,
        seasons=season_levels(season, dates),
        realised=realised is not None,
        **zones(instants),
    )
    if len(set(spec.coefficients)) < len(spec.coefficients):
        raise ValueError(
            f"The coefficients {spec.coefficients} share a name. Rename the regressor."
        )
    check_prior_names(priors, ["sigma2", *parameter_names(spec)])
    priors = {name: _in_order(spec, name, prior) for name, prior in priors.items()}
    spec = replace(spec, priors={name: describe_prior(prior) for name, prior in priors.items()})
    values = model_data(spec, y, frame.to_numpy()) | offset_data(spec, covariates, dates)
    if realised is not None:
        values[CONTAINER] = log_realised(realised, y.index, instants)
        check_realised(values[CONTAINER], y.to_numpy())
    return declare_model(spec, y.index, values, priors, mean if callable(mean) else None)


def _in_order(spec: Spec, name: str, prior: Any) -> Any:
    """Align a fixed value that has labels, before the description stores its bare numbers."""
    description = {"kind": "univariate", **asdict(spec)}
    dims, axes = parameter_dims(description).get(name, ()), implied_axes(description)
    return aligned(prior, {dim: axes[dim] for dim in dims}, f"priors['{name}']")


def declare_model(
    spec: Spec,
    time: pd.Index,
    values: Mapping[str, Any],
    priors: Mapping[str, Any],
    mean: Callable[[Any], Any] | None = None,
) -> pm.Model:
    """Declare the model of checked options, on the data that :data:`DATA_DIMS` names."""
    labels = {
        "coefficient": spec.coefficients,
        "volatility_coefficient": spec.volatility_regressors,
        "season": spec.seasons,
    }
    coords = {"time": time.to_numpy(), **{name: x for name, x in labels.items() if x}}
    with described_model("univariate", coords, **asdict(spec)) as model:
        data = declare_data(values)
        given = {"mu": pm.Normal.dist(data["mu_centre"], 10.0), **priors}
        path, h, rho = declare_volatility(spec, given)
        if (offset := declare_offset(data, priors)) is not None:
            path = h = h + offset
        options = {name: declare_or_default(name, priors) for name in _error_parameters(spec)}
        location = linear_mean(data, priors) + (mean(h) if mean else 0.0)
        if spec.in_mean:
            location += declare_or_default("premium", priors) * pt.exp(h / 2)
        Returns(
            "y",
            path,
            rho=rho,
            mean=location,
            zeros=spec.zeros,
            zero_threshold=spec.zero_threshold,
            observed=data["returns"],
            dims="time",
            **options,
        )
        if spec.realised:
            declare_realised(h, data[CONTAINER], priors)
    return model


def _error_parameters(spec: Spec) -> list[str]:
    return [*ERROR_PARAMETERS[spec.errors], *["zero_chance"] * (spec.zeros == "no_trade")]


def parameter_names(spec: Spec) -> list[str]:
    """List the parameters of a ready-made model."""
    optional = {
        "rho": spec.leverage,
        **dict.fromkeys(_error_parameters(spec), True),
        **dict.fromkeys(("realised_bias", "realised_noise"), spec.realised),
        "beta": spec.coefficients,
        "premium": spec.in_mean,
        "gamma": spec.volatility_regressors,
        "seasonal": spec.seasons,
    }
    return ["mu", "phi", "sigma", *(name for name, present in optional.items() if present)]


def model_data(spec: Spec, y: pd.Series, regressors: np.ndarray) -> dict[str, Any]:
    """Return all that the model takes from the data, the scales of the default priors included."""
    values = y.to_numpy()
    mean_square = np.nanmean(values**2)
    data = {"returns": values, "mu_centre": np.log(mean_square)}
    if spec.coefficients:
        design = design_matrix(spec, values, regressors)
        column_squares = np.mean(design**2, axis=0)
        if not column_squares.all():
            name = spec.coefficients[int(column_squares.argmin())]
            raise ValueError(f"The column '{name}' of the mean is zero throughout. Drop it.")
        data |= {"design": design, "beta_scale": 10 * np.sqrt(mean_square / column_squares)}
    return data


def declare_data(values: Mapping[str, Any]) -> dict[str, Any]:
    """Add the data to the model on the context stack."""
    data = {}
    for name, value in values.items():
        # pm.Data refuses NaN, so the gaps go in afterwards.
        data[name] = pm.Data(name, np.nan_to_num(value), dims=DATA_DIMS[name] or None)
        data[name].set_value(np.array(value, data[name].dtype))
    return data


def linear_mean(data: Mapping[str, Any], priors: Mapping[str, Any]) -> Any:
    """Declare ``beta`` and return the design times it; zero if there is no design."""
    if "design" not in data:
        return 0.0
    beta = declare(
        "beta", priors.get("beta", pm.Normal.dist(0.0, data["beta_scale"])), "coefficient"
    )
    return data["design"] @ beta
