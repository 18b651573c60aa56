"""The stationary Gaussian AR(1) path of log variances."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import get_support_shape_1d
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import draw_with_rng
from pymc_sv.distributions.arguments import scalar_parameter

LOG_2PI = float(np.log(2 * np.pi))


def path_from_noise(noise: Any, mu: Any, phi: Any, sigma: Any) -> TensorVariable:
    """Run the AR(1) recursion on standard normal noise."""
    shocks = sigma * pt.set_subtensor(noise[0], noise[0] / pt.sqrt(1 - phi**2))
    deviations = pytensor.scan(
        lambda shock, previous, slope: slope * previous + shock,
        sequences=[shocks],
        outputs_info=[pt.zeros((), dtype="float64")],
        non_sequences=[phi],
        return_updates=False,
    )
    return mu + deviations


def noise_from_path(h: Any, mu: Any, phi: Any, sigma: Any) -> TensorVariable:
    """Invert :func:`path_from_noise`, without a scan."""
    centred = h - mu
    first, rest = centred[..., :1] * pt.sqrt(1 - phi**2), centred[..., 1:] - phi * centred[..., :-1]
    return pt.concatenate([first, rest], axis=-1) / sigma


class PathDistribution(Continuous):
    """A distribution over one time series, whose length comes from ``dims`` or ``shape``."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        """Add the path to the model on the context stack."""
        dims, observed = kwargs.get("dims"), kwargs.get("observed")
        if dims is not None and not isinstance(dims, str) and len(dims) != 1:
            raise ValueError(
                f"'{name}' has dims {dims}, but a path has one. Declare one per series."
            )
        if kwargs.get("shape") is None:
            kwargs["length"] = get_support_shape_1d(None, dims=dims, observed=observed)
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(cls, parameters: list[Any], length: Any = None, **kwargs: Any) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        shape = kwargs.pop("shape", None)
        if isinstance(shape, tuple | list) and len(shape) != 1:
            raise ValueError(
                f"A path has one dimension, not shape {shape}. Declare one per series."
            )
        if length is None:
            length = get_support_shape_1d(None, shape=shape)
        if length is None:
            raise ValueError(f"{cls.__name__} needs a length: pass dims='time' or shape=len(y).")
        return super().dist([*parameters, pt.as_tensor(length).astype("int64")], **kwargs)


class PathRV(SymbolicRandomVariable):
    """A path that is a function of standard normal noise. Its last parameter is the length."""

    @staticmethod
    def from_noise(noise: Any, *parameters: Any) -> TensorVariable:
        """Turn noise into a path."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the graph of a draw."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # Fresh inputs, because one variable may stand for two parameters.
        *inner, length = (parameter.type() for parameter in parameters)
        next_rng, noise = draw_with_rng(pt.random.normal, 0.0, 1.0, size=(length,), rng=rng)
        path = cls.from_noise(noise, *inner)
        op = cls(inputs=[rng, size, *inner, length], outputs=[next_rng, path])
        return op(rng, size, *parameters)


@_support_point.register(PathRV)
def _flat_at_mu(op: Any, rv: Any, rng: Any, size: Any, mu: Any, *others: Any) -> TensorVariable:
    return pt.full((others[-1],), mu)


class LogVolatilityRV(PathRV):
    """The random variable behind :class:`LogVolatility`."""

    name = "log_volatility"
    extended_signature = "[rng],[size],(),(),(),()->[rng],(t)"
    _print_name = ("LogVolatility", "\\operatorname{LogVolatility}")
    from_noise = staticmethod(path_from_noise)  # type: ignore[assignment]


class LogVolatility(PathDistribution):
    """The path h of log variances: a stationary Gaussian AR(1) process.

    ``h[t+1] = mu + phi (h[t] - mu) + sigma eta[t]``, and ``h[0]`` has the stationary
    distribution. The volatility is ``exp(h / 2)``. Give the length by ``dims`` or ``shape``.

    Parameters
    ----------
    mu : float or scalar tensor
        The level.
    phi : float or scalar tensor
        The persistence, in (-1, 1).
    sigma : float or scalar tensor
        The standard deviation of the innovations.
    """

    rv_type = LogVolatilityRV
    rv_op = LogVolatilityRV.rv_op

    @classmethod
    def dist(cls, mu: Any, phi: Any, sigma: Any, **kwargs: Any) -> TensorVariable:  # type: ignore[override]
        """Create the distribution without adding it to a model."""
        given = {"mu": mu, "phi": phi, "sigma": sigma}
        return super().dist([scalar_parameter(*item) for item in given.items()], **kwargs)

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
