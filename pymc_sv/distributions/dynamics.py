"""One description of the first-order Gaussian paths: ours, random walks and AR(1)."""

from typing import Any, NamedTuple

import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.log_volatility import LogVolatilityRV, PathRV


class Dynamics(NamedTuple):
    """h[0] ~ N(start_mean, start_sd^2) and h[t+1] = drift + phi h[t] + sigma eta[t]."""

    drift: TensorVariable
    phi: TensorVariable
    sigma: TensorVariable
    start_mean: TensorVariable
    start_sd: TensorVariable

    def innovations(self, h: TensorVariable) -> TensorVariable:
        """Return eta, which is one shorter than ``h``."""
        return (h[1:] - self.drift - self.phi * h[:-1]) / self.sigma


def is_path(variable: Any) -> bool:
    """Tell whether a variable is a latent time series of any kind."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    return isinstance(op, PathRV | RandomWalkRV | AutoRegressiveRV)


def read_dynamics(h: TensorVariable) -> Dynamics:
    """Read the dynamics of a path from its node.

    Raises
    ------
    ValueError
        If ``h`` is not a one-dimensional first-order Gaussian process.
    """
    if not is_path(h):
        raise ValueError(
            f"'{h}' is not a sv.LogVolatility, a pm.GaussianRandomWalk or a first-order pm.AR. "
            "Pass the path variable itself, not a parameter or a function of the path."
        )
    if h.ndim != 1:
        raise ValueError(f"'{h}' has {h.ndim} dimensions. Declare one path per series.")
    op, inputs = h.owner.op, h.owner.inputs
    if isinstance(op, LogVolatilityRV):
        mu, phi, sigma = inputs[2:5]
        return Dynamics(mu * (1 - phi), phi, sigma, mu, sigma / pt.sqrt(1 - phi**2))
    if isinstance(op, RandomWalkRV):
        drift, sigma = _normal_parameters(inputs[1], h, "innovation")
        start = _normal_parameters(inputs[0], h, "initial")
        return Dynamics(drift, pt.ones((), dtype="float64"), sigma, *start)
    if not isinstance(op, AutoRegressiveRV) or op.ar_order != 1:
        raise ValueError(f"'{h}' is not of first order. Leave it to NUTS.")
    coefficients, sigma, start = inputs[:3]
    drift = coefficients[0] if op.constant_term else pt.zeros(())
    parts = (drift, coefficients[-1], sigma, *_normal_parameters(start, h, "initial"))
    return Dynamics(*(part.astype("float64") for part in parts))


def _normal_parameters(part: Any, h: TensorVariable, role: str) -> list[TensorVariable]:
    if not isinstance(part.owner.op, NormalRV):
        raise ValueError(
            f"The {role} distribution of '{h}' is not pm.Normal. Make it so, or leave '{h}' to NUTS."
        )
    parameters = part.owner.op.dist_params(part.owner)
    if not all(all(parameter.type.broadcastable) for parameter in parameters):
        raise ValueError(f"The {role} distribution of '{h}' varies in time. Leave '{h}' to NUTS.")
    return [parameter.squeeze().astype("float64") for parameter in parameters]
