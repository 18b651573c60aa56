"""The beta distribution stretched to (-1, 1)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import Interval
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import draw_with_rng
from pymc_sv._internals.pymc import LabelledRV, register_default_transform
from pymc_sv.distributions.arguments import as_float_tensor


class SignedBetaRV(LabelledRV):
    """The random variable behind :class:`SignedBeta`."""

    name = "signed_beta"
    extended_signature = "[rng],[size],(),()->[rng],()"
    label = "SignedBeta"

    @classmethod
    def rv_op(cls, alpha: Any, beta: Any, *, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the graph of a draw."""
        alpha, beta = as_float_tensor(alpha), as_float_tensor(beta)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(alpha, beta, ndims_params=cls.ndims_params)
        next_rng, unit = draw_with_rng(pt.random.beta, alpha, beta, size=size, rng=rng)
        inputs = [rng, size, alpha, beta]
        return cls(inputs=inputs, outputs=[next_rng, 2 * unit - 1])(*inputs)


class SignedBeta(Continuous):
    """A variable x in (-1, 1) with (x + 1) / 2 ~ Beta(alpha, beta).

    The usual prior for the persistence phi and the leverage rho.

    Parameters
    ----------
    alpha, beta : float or tensor
        Positive shapes. ``SignedBeta("phi", 1, 1)`` is flat.
    """

    rv_type = SignedBetaRV
    rv_op = SignedBetaRV.rv_op

    @classmethod
    def dist(cls, alpha: Any, beta: Any, **kwargs: Any) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        return super().dist([alpha, beta], **kwargs)

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any) -> TensorVariable:
        """Return the mean."""
        mean = (alpha - beta) / (alpha + beta)
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Any, alpha: Any, beta: Any) -> TensorVariable:
        """Return the log density."""
        return pm.Beta.logp((value + 1) / 2, alpha, beta) - np.log(2.0)

    def logcdf(value: Any, alpha: Any, beta: Any) -> TensorVariable:
        """Return the log distribution function."""
        return pm.Beta.logcdf((value + 1) / 2, alpha, beta)


@register_default_transform(SignedBetaRV)
def _signed_unit_interval(op: Any, rv: Any) -> Interval:
    return Interval(-1.0, 1.0)
