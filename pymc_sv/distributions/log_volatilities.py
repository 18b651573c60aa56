"""Many stationary AR(1) paths of log variances, side by side."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_shape
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INTERPRETED
from pymc_sv.distributions.arguments import series_parameter
from pymc_sv.distributions.log_volatility import first_order_recipe, path_from_noise
from pymc_sv.distributions.path import LOG_2PI, PathDistribution, PathRV
from pymc_sv.graph.paths import recipe_of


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


class LogVolatilities(PathDistribution):
    """Independent :class:`LogVolatility` paths, of shape (time, series).

    Parameters
    ----------
    mu, phi, sigma : float or tensor
        The level, the persistence and the innovations' standard deviation. Each is a scalar,
        which the series share, or has one value per series. Any priors will do.

    Examples
    --------
    >>> h = sv.LogVolatilities("h", mu, phi, sigma, dims=("time", "asset"))  # doctest: +SKIP
    >>> sv.Returns("y", h, rho=rho, observed=frame, dims=("time", "asset"))  # doctest: +SKIP
    """

    rv_type = LogVolatilitiesRV
    rv_op = LogVolatilitiesRV.rv_op
    dimensions = 2

    @classmethod
    def dist(cls, mu: Any, phi: Any, sigma: Any, **kwargs: Any) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        shape: Any = convert_shape(kwargs.get("shape")) or ()
        count = int(pt.as_tensor(shape[-1]).eval(mode=INTERPRETED)) if len(shape) == 2 else None
        given = {"mu": mu, "phi": phi, "sigma": sigma}
        parameters = [series_parameter(name, x, count) for name, x in given.items()]
        spread = [pt.specify_shape(pt.zeros(count) + x, count) if count else x for x in parameters]
        return cls._dist(spread, **kwargs)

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
