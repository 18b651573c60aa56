"""The stationary Gaussian AR(1) path of log variances."""

from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.arguments import as_float_tensor, scalar_parameter
from pymc_sv.distributions.path import LOG_2PI, PathDistribution, PathRV, normal_row
from pymc_sv.distributions.recursion import AutoregressionRV, vector_parameters
from pymc_sv.graph.paths import Recipe, recipe_of


def path_from_noise(noise: Any, mu: Any, phi: Any, sigma: Any) -> TensorVariable:
    """Run the AR(1) recursion on standard normal noise."""
    shocks = sigma * pt.set_subtensor(noise[0], noise[0] / pt.sqrt(1 - phi**2))
    return path_from_shocks(shocks, mu, phi)


def path_from_shocks(shocks: Any, mu: Any, phi: Any) -> TensorVariable:
    """Run the AR(1) recursion. The first shock is the start's distance from mu."""
    deviations = pytensor.scan(
        lambda shock, previous, slope: slope * previous + shock,
        sequences=[shocks],
        outputs_info=[pt.zeros_like(shocks[0])],
        non_sequences=[phi],
        return_updates=False,
    )
    return mu + deviations


def noise_from_path(h: Any, mu: Any, phi: Any, sigma: Any) -> TensorVariable:
    """Invert :func:`path_from_noise`, without a scan."""
    centred = h - mu
    first, rest = centred[..., :1] * pt.sqrt(1 - phi**2), centred[..., 1:] - phi * centred[..., :-1]
    return pt.concatenate([first, rest], axis=-1) / sigma


class LogVolatilityRV(PathRV):
    """The random variable behind :class:`LogVolatility`."""

    name = "log_volatility"
    extended_signature = "[rng],[size],(),(),(),()->[rng],(t)"
    label = "LogVolatility"
    from_noise = staticmethod(path_from_noise)


@recipe_of.register(LogVolatilityRV)
def first_order_recipe(op: Any, mu: Any, phi: Any, sigma: Any, length: Any) -> Recipe:
    """Return the conditionals of stationary AR(1) paths."""

    def row(t: int | None, past: list[Any]) -> TensorVariable:
        if t == 0:
            return normal_row(mu, sigma / pt.sqrt(1 - phi**2))
        return normal_row(mu + phi * (past[0] - mu), sigma)

    return Recipe(1, row)


class _HigherOrder(PathDistribution):
    rv_type = AutoregressionRV
    rv_op = AutoregressionRV.rv_op


class LogVolatility(PathDistribution):
    """The path h of log variances: a stationary Gaussian AR(1) process.

    ``h[t+1] = mu + phi (h[t] - mu) + sigma eta[t]``, and ``h[0]`` has the stationary
    distribution. The volatility is ``exp(h / 2)``. Give the length by ``dims`` or ``shape``.

    Parameters
    ----------
    mu : float or scalar tensor
        The level.
    phi : float or tensor
        The persistence, in (-1, 1). A vector of p coefficients makes the process a
        stationary AR(p).
    sigma : float or scalar tensor
        The standard deviation of the innovations.
    """

    rv_type = LogVolatilityRV
    rv_op = LogVolatilityRV.rv_op

    @classmethod
    def dist(cls, mu: Any, phi: Any, sigma: Any, **kwargs: Any) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        if as_float_tensor(phi).ndim == 1:
            parameters = [
                scalar_parameter("mu", mu),
                *vector_parameters(phi=phi),
                scalar_parameter("sigma", sigma),
            ]
            return _HigherOrder._dist(parameters, **kwargs)
        given = {"mu": mu, "phi": phi, "sigma": sigma}
        return cls._dist([scalar_parameter(*item) for item in given.items()], **kwargs)

    def logp(value: Any, mu: Any, phi: Any, sigma: Any, length: Any) -> TensorVariable:
        """Return the log density of the whole path."""
        noise = noise_from_path(value, mu, phi, sigma)
        density = pt.sum(-0.5 * (noise**2 + LOG_2PI) - pt.log(sigma), axis=-1)
        return check_parameters(
            density + 0.5 * pt.log1p(-(phi**2)), abs(phi) < 1, sigma > 0, msg="|phi| < 1, sigma > 0"
        )


class NonCentred(Transform):
    """Let a sampler move a :class:`LogVolatility` path's innovations in place of the path."""

    name = "noise"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the innovations of a path."""
        return noise_from_path(value, *inputs[2:5])

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the path of given innovations."""
        return path_from_noise(value, *inputs[2:5])

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log Jacobian of :meth:`backward`."""
        _, phi, sigma = inputs[2:5]
        return value.shape[-1] * pt.log(sigma) - 0.5 * pt.log1p(-(phi**2))
