"""What the distributions of latent paths share."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import draw_with_rng
from pymc_sv._internals.pymc import LabelledRV, register_support_point
from pymc_sv.distributions.arguments import RANGES, on_dims

LOG_2PI = float(np.log(2 * np.pi))


class PathDistribution(Distribution):
    """A distribution over one path, whose length is the first of its ``dims`` or ``shape``."""

    dimensions = 1

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        """Add the path to the model on the context stack."""
        if kwargs.get("shape") is None and (dims := convert_dims(kwargs.get("dims"))):
            lengths = pm.modelcontext(None).dim_lengths
            if unknown := [dim for dim in dims if dim not in lengths]:
                raise ValueError(
                    f"The model has no dimension {unknown[0]!r}. Declare it with "
                    "pm.Model(coords=...)."
                )
            kwargs["shape"] = tuple(lengths[dim] for dim in dims)
        if cls.dimensions == 2:
            dims = convert_dims(kwargs.get("dims"))
            args = tuple(on_dims(x, dims, f"A parameter of '{name}'", 1) for x in args)
            kwargs = {x: on_dims(v, dims, x, 1) if x in RANGES else v for x, v in kwargs.items()}
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def _dist(cls, parameters: list[Any], shape: Any = None, **kwargs: Any) -> TensorVariable:
        """Create the distribution from its checked parameters and its length."""
        if shape is None:
            raise ValueError(
                f"{cls.__name__} needs a length: pass dims= or shape=, with time first."
            )
        shape = convert_shape(shape)
        if len(shape) != cls.dimensions:
            raise ValueError(
                f"{cls.__name__} has {cls.dimensions} dimension(s), not {len(shape)}. "
                "Use sv.LogVolatility for one series, and sv.LogVolatilities for several."
            )
        return super().dist([*parameters, pt.as_tensor(shape[0]).astype("int64")], **kwargs)


class PathRV(LabelledRV):
    """A path that is a function of standard normal noise. Its last parameter is the length."""

    @classmethod
    def noise_shape(cls, length: Any, *parameters: Any) -> tuple[Any, ...]:
        """Return the shape of the path."""
        return (length,)

    @classmethod
    def from_noise(cls, noise: Any, *parameters: Any) -> TensorVariable:
        """Turn noise into a path."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the graph of a draw."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # Fresh inputs, because one variable may stand for two parameters.
        *inner, length = (parameter.type() for parameter in parameters)
        next_rng, noise = draw_with_rng(
            pt.random.normal, 0.0, 1.0, size=cls.noise_shape(length, *inner), rng=rng
        )
        op = cls(
            inputs=[rng, size, *inner, length], outputs=[next_rng, cls.from_noise(noise, *inner)]
        )
        return op(rng, size, *parameters)


@register_support_point(PathRV)
def _flat_at_mu(op: Any, rv: Any, rng: Any, size: Any, *parameters: Any) -> TensorVariable:
    return pt.full(op.noise_shape(parameters[-1], *parameters[:-1]), parameters[0])


def normal_row(mean: Any, sd: Any) -> TensorVariable:
    """Return a normal draw for a :class:`Recipe`."""
    return draw_with_rng(pt.random.normal, mean, sd, size=None, rng=normalize_rng_param(None))[1]
