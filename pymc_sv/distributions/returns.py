"""Returns given the path of log variances.

Given the whole path the returns are independent (Omori and Watanabe, 2008, (7) and (8)):

    y[t] = mean[t] + exp(h[t] / 2) sqrt(lambda[t]) (rho eta[t] + sqrt(1 - rho^2) z[t]),

where eta[t] is the innovation that leads to h[t+1]; for the last return rho counts as zero.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, log_diff_normal_cdf
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INTERPRETED, draw_with_rng, joined
from pymc_sv._internals.pymc import LabelledRV
from pymc_sv.distributions.arguments import (
    RANGES,
    as_float_tensor,
    on_dims,
    scalar_parameter,
    series_parameter,
)
from pymc_sv.distributions.path import LOG_2PI, PathRV
from pymc_sv.distributions.recursion import SuperpositionRV, vector_parameters
from pymc_sv.distributions.skew import Skew
from pymc_sv.engine.errors import SHAPE_NAMES, Errors
from pymc_sv.graph.laws import moments_rule
from pymc_sv.graph.nodes import op_of
from pymc_sv.graph.observations import Observation, observation_rule, shocks_behind
from pymc_sv.graph.rows import At, Rows, lift
from pymc_sv.labels import aligned, is_labelled
from pymc_sv.options import ZERO_POLICIES
from pymc_sv.series import as_frame, as_panel, as_returns, warn_if_many_zeros, warn_if_prices


class ReturnsInputs(NamedTuple):
    """The inputs of a :class:`ReturnsRV` node."""

    h: TensorVariable
    mean: TensorVariable
    rho: TensorVariable
    shock_mean: TensorVariable
    shock_variance: TensorVariable
    scales: TensorVariable
    tail: TensorVariable
    threshold: TensorVariable
    errors_code: TensorVariable
    zeros_code: TensorVariable
    skew: TensorVariable
    zero_chance: TensorVariable

    @property
    def errors(self) -> Errors:
        """The law of the errors."""
        return Errors(int(self.errors_code.data))

    @property
    def zeros(self) -> str:
        """The treatment of exact zeros."""
        return ZERO_POLICIES[int(self.zeros_code.data)]

    @property
    def has_leverage(self) -> bool:
        """Whether rho is anything but the constant zero."""
        return not (isinstance(self.rho, Constant) and not self.rho.data.any())

    @property
    def warp(self) -> Skew | None:
        """The map from the normal shock to the error, if the errors are skewed."""
        return Skew.of(self.skew, self.tail) if self.errors is Errors.SKEW else None

    def censoring(self, value: Any) -> TensorVariable | None:
        """Return the threshold of the zeros in some data; None if they can have no censored one."""
        has_none = isinstance(value, Constant) and not (value.data == 0).any()
        if self.zeros != "censor" or has_none or not value.ndim:
            return None
        smallest = pt.min(pt.switch(abs(value) > 0, abs(value), np.inf), axis=0)
        return pt.switch(self.threshold > 0, self.threshold, smallest / 2)

    def as_normal(self, value: Any) -> "ReturnsInputs":
        """Return inputs with normal errors under which ``value`` has the same density."""
        if self.warp is None:
            return self
        mean, h = self.warp.as_normal(value, self.mean, self.h, self.censoring(value))
        return self._replace(mean=mean, h=h)

    def zero_terms(self, value: Any) -> TensorVariable:
        """Return the log probability that each day has, or has not, any trades."""
        terms = pt.switch(pt.eq(value, 0), pt.log(self.zero_chance), pt.log1p(-self.zero_chance))
        return pt.switch(pt.isnan(value), 0.0, terms)

    def location_and_sd(self) -> tuple[TensorVariable, TensorVariable]:
        """Return the mean and standard deviation of each return given the path and lambda."""
        size = pt.exp(self.h / 2) * pt.sqrt(self.scales)
        return self.mean + size * self.shock_mean, size * pt.sqrt(self.shock_variance)


class ReturnsRV(LabelledRV):
    """The random variable behind :class:`Returns`."""

    name = "returns"
    extended_signature = "[rng],[size]," + ",".join(["()"] * 12) + "->[rng],()"
    label = "Returns"

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the graph of a draw."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        given = ReturnsInputs(*parameters)
        if rv_size_is_none(size):
            size = given.h.shape
        inner, inner_size = ReturnsInputs(*(value.type() for value in given)), size.type()
        next_rng, noise = draw_with_rng(pt.random.normal, 0.0, 1.0, size=inner_size, rng=rng)

        def gamma(shape: Any) -> TensorVariable:
            nonlocal next_rng
            standard = partial(pt.random.gamma, scale=1.0)
            next_rng, draws = draw_with_rng(standard, shape, size=inner_size, rng=next_rng)
            return draws

        if given.errors.is_symmetric:
            noise = given.errors.law.from_variates(noise, gamma, inner.tail, pt)
        location, sd = inner.location_and_sd()
        y = location + sd * noise
        if given.errors is Errors.SKEW:
            z = inner.shock_mean + pt.sqrt(inner.shock_variance) * noise
            y = inner.mean + pt.exp(inner.h / 2) * Skew.of(inner.skew, inner.tail).error(z)
        if given.zeros == "no_trade":
            next_rng, lot = draw_with_rng(
                pt.random.uniform, 0.0, 1.0, size=inner_size, rng=next_rng
            )
            y = pt.switch(lot < inner.zero_chance, 0.0, y)
        y = pt.switch(abs(y) < inner.threshold, 0.0, y)
        op = cls(inputs=[rng, inner_size, *inner], outputs=[next_rng, y])
        return op(rng, size, *given)


@observation_rule.register(ReturnsRV)
def _observation(op: Any, *parameters: Any) -> Observation:
    x = ReturnsInputs(*parameters)
    scales = x.scales if x.errors.has_scales else None
    rho = x.rho if x.has_leverage else None
    normal = None if x.errors.is_symmetric or x.warp else x.location_and_sd()
    seen = Observation(x.h, x.mean, x.errors, x.tail, rho, scales, x.zeros, x.threshold, normal)
    if x.zeros == "no_trade":
        seen = seen._replace(zeros="missing", given_all=None, other_terms=x.zero_terms)
    return seen._replace(warp=x.warp)


@lift.register(ReturnsRV)
def _row(op: Any, variable: Any, rows: Rows, axis: int, at: At) -> TensorVariable:
    """Lift a return that has a next shock, as all but the sample's last have."""
    x = ReturnsInputs(*variable.owner.inputs[2:])
    if x.has_leverage:
        parts = {
            name: joined(getattr(x, name).owner)[1][0] for name in ("shock_mean", "shock_variance")
        }
        x = x._replace(**parts)

    def row(name: str, value: Any) -> Any:
        own = axis - variable.ndim + value.ndim
        return rows.static(value) if own < 0 or name == "rho" else rows(value, own, at)

    return rows.static(ReturnsRV.rv_op(*(row(*item) for item in x._asdict().items())))


@moments_rule.register(ReturnsRV)
def _moments(op: Any, *parameters: Any) -> tuple[TensorVariable, TensorVariable]:
    # Those given h alone, before lambda and the next shock are known.
    inputs = ReturnsInputs(*parameters)
    return inputs.mean, pt.exp(inputs.h)


class Returns(Continuous):
    """Returns with log variance ``h``, optionally with leverage, heavy tails and a mean.

    NaN in ``observed`` is a gap: it adds nothing to the likelihood, and predictive
    sampling fills it.

    Parameters
    ----------
    h : tensor
        The log variances. With ``rho`` this is any expression that is pointwise in one path,
        such as ``h + offset``, and the leverage uses that path's own shocks. With shape
        (time, series), every other argument is a scalar or has one value per series.
    rho : float or scalar tensor, optional
        Leverage: the correlation of today's return with tomorrow's log variance.
        For a :class:`Superposition`, one per component.
    mean : float or tensor, default 0
        Any scalar or time-long expression. It may involve ``h`` point by point.
    nu : float or scalar tensor, optional
        Degrees of freedom, above 2, of unit-variance Student-t errors.
    tau : float or scalar tensor, optional
        Standard deviation of log lambda, for unit-variance normal-log-normal errors.
    skew, tails : float or scalar tensor, optional
        Skewed, heavy-tailed errors of unit variance, by Johnson's SU law. While small, ``skew``
        is their skewness and 4 ``tails``^2 their excess kurtosis. Near zero they are normal.
    power : float or scalar tensor, optional
        Generalised errors of unit variance, without leverage: normal at 2, and Laplace at 1.
    zeros : {"censor", "missing", "keep", "no_trade"}, default "censor"
        What an exact zero means: a return too small to register, a gap, the number 0, or a day
        without trades.
    zero_chance : float or scalar tensor, optional
        The probability of a day without trades.
    zero_threshold : float, optional
        The size below which a return is recorded as zero. By default, half the
        smallest nonzero absolute return. If given, forward draws are rounded so too.

    Notes
    -----
    With ``tau``, or with ``nu`` and ``rho`` together, the density has no closed form.
    The variance multipliers then join the model as a free variable ``<name>_lambda``.
    """

    rv_type = ReturnsRV
    rv_op = ReturnsRV.rv_op

    def __new__(cls, name: str, h: Any, *, observed: Any = None, **kwargs: Any) -> Any:
        """Add the returns to the model on the context stack."""
        dims = convert_dims(kwargs.get("dims"))
        for key in kwargs.keys() & {*RANGES, "mean"}:
            kwargs[key] = on_dims(kwargs[key], dims, key, int(key != "mean"))
        if observed is not None:
            observed = _in_declared_order(observed, dims, f"The data of '{name}'")
            observed = _checked_observations(name, observed, h, kwargs.get("zeros", "censor"))
        nu, tau = kwargs.get("nu"), kwargs.get("tau")
        shape = {name: kwargs.get(name) for name in SHAPE_NAMES}
        if Errors.of(shape, not _is_zero(kwargs.get("rho"))).has_scales:
            dims = kwargs.get("dims")
            extent = {"dims": dims} if dims else {"shape": shape_of(h, observed)}
            kwargs["_scales"] = declare_scales(f"{name}_lambda", h, nu, tau, extent)
        return super().__new__(cls, name, h, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        h: Any,
        *,
        rho: Any = None,
        mean: Any = 0.0,
        nu: Any = None,
        tau: Any = None,
        skew: Any = None,
        tails: Any = None,
        zeros: str = "censor",
        zero_threshold: float | None = None,
        zero_chance: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        shape = {name: kwargs.pop(name, None) for name in SHAPE_NAMES}
        shape |= {"nu": nu, "tau": tau, "skew": skew, "tails": tails}
        h, errors = as_float_tensor(h), Errors.of(shape, not _is_zero(rho))
        if (zeros == "no_trade") != (zero_chance is not None):
            raise ValueError("zeros='no_trade' and zero_chance go together. Pass both or neither.")
        if errors.has_scales and "_scales" not in kwargs:
            raise ValueError(
                "With tau, or with nu and rho, the errors need a latent variable. "
                "Declare sv.Returns(name, ...) inside a model in place of Returns.dist."
            )
        if zeros not in ZERO_POLICIES:
            raise ValueError(f"zeros must be one of {ZERO_POLICIES}, not {zeros!r}.")
        if zero_threshold is not None and zeros != "censor":
            raise ValueError("zero_threshold applies to zeros='censor' only. Drop one of the two.")
        mean = as_float_tensor(0.0 if mean is None else mean)
        if mean.ndim > h.ndim:
            raise ValueError("mean must be a scalar or have one value per time point.")
        *_, tail = "nu", *errors.parameters
        inputs = ReturnsInputs(
            h.sum(axis=1) if isinstance(op_of(h), SuperpositionRV) else h,
            mean,
            *leverage_terms(h, rho),
            scales=kwargs.pop("_scales", as_float_tensor(1.0)),
            tail=_setting(tail, shape[tail], h),
            threshold=_setting("zero_threshold", zero_threshold, h),
            errors_code=pt.constant(int(errors)),
            zeros_code=pt.constant(ZERO_POLICIES.index(zeros)),
            skew=_setting("skew", skew, h),
            zero_chance=_setting("zero_chance", zero_chance, h),
        )
        return super().dist(list(inputs), **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        """Return a typical value: one volatility above the mean, since zero is special."""
        inputs = ReturnsInputs(*parameters)
        return pt.full(size, inputs.mean + pt.exp(inputs.h / 2))

    def logp(value: Any, *parameters: Any) -> TensorVariable:
        """Return the log density of each return given the path; zero in a gap."""
        inputs = ReturnsInputs(*parameters).as_normal(value)
        law = inputs.errors.law if inputs.errors.is_symmetric else None
        location, sd = inputs.location_and_sd()
        gap = pt.isnan(value)
        if inputs.zeros in ("missing", "no_trade"):
            gap |= pt.eq(value, 0)
        z = (pt.switch(gap, 0.0, value) - location) / sd
        standard = law.log_pdf(z, inputs.tail, pt) if law else -0.5 * (z**2 + LOG_2PI)
        density = pt.switch(gap, 0.0, standard - pt.log(sd))
        if (threshold := inputs.censoring(value)) is not None:
            density = _censor_zeros(value, density, inputs, threshold)
        if inputs.zeros == "no_trade":
            density += inputs.zero_terms(value)
        valid = [inputs.shock_variance > 0, *([inputs.tail > law.least] if law else [])]
        message = f"{inputs.errors.parameters[0]} > {law.least:g}" if law else "|rho| < 1"
        return check_parameters(density, *map(pt.all, valid), msg=message)


def _is_panel(h: Any) -> bool:
    return np.ndim(h) == 2 and not isinstance(op_of(h), SuperpositionRV)


def _setting(name: str, value: Any, h: Any) -> TensorVariable:
    """Convert a scalar, which for a panel may instead be one value per series."""
    if value is None:
        return as_float_tensor(0.0)
    if _is_panel(h):
        return series_parameter(name, value, pt.as_tensor(h).type.shape[1])
    return scalar_parameter(name, value)


def _is_zero(rho: Any) -> bool:
    return rho is None or (isinstance(rho, int | float) and rho == 0)


def declare_scales(name: str, h: Any, nu: Any, tau: Any, extent: dict[str, Any]) -> TensorVariable:
    """Add the variance multipliers of Student-t or log-normal errors to the model."""
    if tau is None:
        nu = _setting("nu", nu, h)
        return pm.InverseGamma(name, nu / 2, nu / 2 - 1, **extent)
    tau = _setting("tau", tau, h)
    return pm.LogNormal(name, -(tau**2) / 2, tau, **extent)


def shape_of(h: Any, observed: Any) -> Any:
    """Return the shape of the series without making it depend on a draw of ``h``."""
    if isinstance(getattr(getattr(h, "owner", None), "op", None), PathRV):
        return (h.owner.inputs[-1], *h.type.shape[1 : 1 + _is_panel(h)])
    return tuple(pt.as_tensor(h if observed is None else observed).shape)


def leverage_terms(
    h: TensorVariable, rho: Any
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Return rho, and the mean and variance of the returns' shocks given the path."""
    if _is_zero(rho):
        return as_float_tensor(0.0), as_float_tensor(0.0), as_float_tensor(1.0)
    eta = shocks_behind(h)
    if eta.ndim == 1 or _is_panel(h):
        rho = _setting("rho", rho, h)
        explained, share = rho * eta, rho**2
    else:
        rho, _ = vector_parameters(rho=rho, components=np.zeros(eta.type.shape[1]))
        explained, share = (eta * rho).sum(axis=1), pt.sum(rho**2)
    last = pt.zeros((1, *tuple(explained.shape)[1:]))
    variance = pt.concatenate([pt.full_like(explained, 1 - share), last + 1])
    return rho, pt.concatenate([explained, last]), variance


def _in_declared_order(observed: Any, dims: Any, what: str) -> Any:
    """Match a table's columns to the labels of the series, unless it has none of those."""
    if not (is_labelled(observed) and dims and len(dims) == 2):
        return observed
    frame, labels = as_frame(observed), pm.modelcontext(None).coords.get(dims[1]) or ()
    if set(map(str, labels)).isdisjoint(map(str, frame.columns)):
        return frame
    places = pd.Series(range(frame.shape[1]), frame.columns)
    return frame.iloc[:, aligned(places, {dims[1]: labels}, what)]


def _checked_observations(name: str, observed: Any, h: Any, zeros: str) -> Any:
    """Check the data, and wrap them so that PyMC does not impute the gaps."""
    if isinstance(observed, Variable) and not isinstance(observed, SharedVariable):
        return observed
    shared = isinstance(observed, SharedVariable)
    given, what = observed.get_value() if shared else observed, f"The data of '{name}'"
    values = (as_panel(given, what) if _is_panel(h) else as_returns(given, what)).to_numpy()
    shape = tuple(int(pt.as_tensor(x).eval(mode=INTERPRETED)) for x in shape_of(h, values))
    if shape[0] != len(values):
        raise ValueError(f"'{h}' has {shape[0]} time points but '{name}' has {len(values)} values.")
    if shape != values.shape:
        raise ValueError(f"'{h}' has {shape[1]} series but '{name}' has {values.shape[1]} columns.")
    warn_if_prices(values.ravel())
    if zeros in ZERO_POLICIES:
        warn_if_many_zeros(values, zeros)
    return observed if shared else pt.constant(values)


def _censor_zeros(
    value: Any, density: Any, inputs: ReturnsInputs, threshold: Any
) -> TensorVariable:
    """Put the probability of a return below the threshold in place of each zero's density."""
    where = pt.eq(pt.broadcast_to(value, density.shape), 0).nonzero()
    location, sd, threshold, tail = (
        pt.broadcast_to(x, density.shape)[where] if x.ndim else x
        for x in (*inputs.location_and_sd(), threshold, inputs.tail)
    )
    if inputs.errors.is_symmetric:
        upper, lower = (
            cdf_above_half(inputs.errors, (edge - location) / sd, tail)
            for edge in (threshold, -threshold)
        )
        return pt.set_subtensor(density[where], pt.log(upper - lower))
    return pt.set_subtensor(
        density[where], log_diff_normal_cdf(location, sd, threshold, -threshold)
    )


def cdf_above_half(errors: Errors, z: TensorVariable, tail: TensorVariable) -> TensorVariable:
    """Return a symmetric law's distribution function, less one half."""
    return 0.5 * pt.sign(z) * errors.law.within(z, tail, pt)
