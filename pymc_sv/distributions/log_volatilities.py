"""Many stationary AR(1) paths of log variances, side by side."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INTERPRETED, draw_with_rng
from pymc_sv._internals.pymc import register_logprob
from pymc_sv.distributions.arguments import in_one_order, series_parameter
from pymc_sv.distributions.correlation import correlation_parameter, in_order
from pymc_sv.distributions.log_volatility import (
    first_order_recipe,
    path_from_noise,
    path_from_shocks,
)
from pymc_sv.distributions.path import LOG_2PI, PathDistribution, PathRV
from pymc_sv.graph.paths import Recipe, recipe_of


class LogVolatilitiesRV(PathRV):
    """The random variable behind :class:`LogVolatilities`."""

    name = "log_volatilities"
    extended_signature = "[rng],[size],(k),(k),(k),()->[rng],(t,k)"
    label = "LogVolatilities"
    from_noise = staticmethod(path_from_noise)

    @classmethod
    def noise_shape(cls, length: Any, *parameters: Any) -> tuple[Any, ...]:
        """Return the shape of the paths."""
        return length, parameters[0].type.shape[0]


recipe_of.register(LogVolatilitiesRV, first_order_recipe)


def covariances_of(phi: Any, sigma: Any, correlation: Any) -> tuple[Any, Any]:
    """Return the stationary covariance, which the first row has, and that of the shocks."""
    shocks = correlation * pt.outer(sigma, sigma)
    return shocks / (1 - pt.outer(phi, phi)), shocks


class CorrelatedLogVolatilitiesRV(PathRV):
    """The random variable behind :class:`LogVolatilities` with a ``correlation``."""

    name = "correlated_log_volatilities"
    extended_signature = "[rng],[size],(k),(k),(k),(k,k),()->[rng],(t,k)"
    label = "LogVolatilities"
    noise_shape = LogVolatilitiesRV.noise_shape

    @classmethod
    def from_noise(cls, noise: Any, *parameters: Any) -> TensorVariable:
        """Colour the noise, and run the recursion."""
        mu, phi, sigma, correlation = parameters
        start, step = map(pt.linalg.cholesky, covariances_of(phi, sigma, correlation))
        return path_from_shocks(pt.concatenate([noise[:1] @ start.T, noise[1:] @ step.T]), mu, phi)


@recipe_of.register(CorrelatedLogVolatilitiesRV)
def _correlated_recipe(
    op: Any, mu: Any, phi: Any, sigma: Any, correlation: Any, length: Any
) -> Recipe:
    start, step = covariances_of(phi, sigma, correlation)

    def row(t: int | None, past: list[Any]) -> TensorVariable:
        law = (mu, start) if t == 0 else (mu + phi * (past[0] - mu), step)
        rng = normalize_rng_param(None)
        return draw_with_rng(pt.random.multivariate_normal, *law, size=None, rng=rng)[1]

    return Recipe(1, row)


@register_logprob(CorrelatedLogVolatilitiesRV)
def _correlated_logp(
    op: Any, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any
) -> TensorVariable:
    mu, phi, sigma, correlation, _ = parameters
    centred, density = values[0] - mu, 0.0
    rows = centred[..., :1, :], centred[..., 1:, :] - phi * centred[..., :-1, :]
    for shocks, covariance in zip(rows, covariances_of(phi, sigma, correlation), strict=True):
        density += pm.logp(pm.MvNormal.dist(pt.zeros_like(mu), covariance), shocks).sum(axis=-1)
    return check_parameters(density, abs(phi) < 1, sigma > 0, msg="|phi| < 1, sigma > 0")


class _Correlated(PathDistribution):
    rv_type = CorrelatedLogVolatilitiesRV
    rv_op = CorrelatedLogVolatilitiesRV.rv_op
    dimensions = 2


class LogVolatilities(PathDistribution):
    """Several :class:`LogVolatility` paths, of shape (time, series), whose shocks may correlate.

    Parameters
    ----------
    mu, phi, sigma : float or tensor
        The level, the persistence and the innovations' standard deviation. Each is a scalar,
        which the series share, or has one value per series. Any priors will do.
    correlation : matrix or tensor, optional
        The correlations of the innovations: fixed, a ``pm.LKJCorr`` as it is, or any expression
        that is a correlation matrix. The first row has the joint stationary law. By default
        the paths are independent.

    Examples
    --------
    >>> h = sv.LogVolatilities("h", mu, phi, sigma, dims=("time", "asset"))  # doctest: +SKIP
    >>> sv.Returns("y", h, rho=rho, observed=frame, dims=("time", "asset"))  # doctest: +SKIP
    """

    rv_type = LogVolatilitiesRV
    rv_op = LogVolatilitiesRV.rv_op
    dimensions = 2

    def __new__(cls, name: str, *args: Any, correlation: Any = None, **kwargs: Any) -> Any:
        """Add the paths to the model on the context stack."""
        dims = convert_dims(kwargs.get("dims")) or [None]
        if (labels := pm.modelcontext(None).coords.get(dims[-1])) is not None:
            correlation = in_order(correlation, labels)
        return super().__new__(cls, name, *args, correlation=correlation, **kwargs)

    @classmethod
    def dist(
        cls, mu: Any, phi: Any, sigma: Any, *, correlation: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        shape: Any = convert_shape(kwargs.get("shape")) or ()
        count = int(pt.as_tensor(shape[-1]).eval(mode=INTERPRETED)) if len(shape) == 2 else None
        given = in_one_order({"mu": mu, "phi": phi, "sigma": sigma, "correlation": correlation})
        correlation = given.pop("correlation")
        parameters = [series_parameter(name, x, count) for name, x in given.items()]
        spread = [pt.specify_shape(pt.zeros(count) + x, count) if count else x for x in parameters]
        if correlation is None or count is None:
            return cls._dist(spread, **kwargs)
        return _Correlated._dist([*spread, correlation_parameter(correlation, count)], **kwargs)

    def logp(value: Any, mu: Any, phi: Any, sigma: Any, length: Any) -> TensorVariable:
        """Return the log density of all the paths."""
        centred = value - mu
        first, rest = centred[..., 0, :], centred[..., 1:, :] - phi * centred[..., :-1, :]
        squares = (first**2 * (1 - phi**2) + (rest**2).sum(axis=-2)) / sigma**2
        constant = 0.5 * pt.log1p(-(phi**2)) - value.shape[-2] * (pt.log(sigma) + 0.5 * LOG_2PI)
        return check_parameters(
            pt.sum(constant - 0.5 * squares, axis=-1),
            abs(phi) < 1,
            sigma > 0,
            msg="|phi| < 1, sigma > 0",
        )
