"""One description of every kind of volatility path: ours, and PyMC's random walks and AR(1)."""

from typing import Any, NamedTuple

import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.tensor.math import Sum
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.log_volatility import LogVolatilityRV
from pymc_sv.distributions.path import PathRV
from pymc_sv.distributions.recursion import AutoregressionRV, Recursion, SuperpositionRV
from pymc_sv.distributions.state_dependent import StateDependentRV, state_scale


class Dynamics(NamedTuple):
    """h[0] ~ N(start_mean, start_sd^2) and h[t+1] = drift + phi h[t] + sigma eta[t]."""

    drift: TensorVariable
    phi: TensorVariable
    sigma: TensorVariable
    start_mean: TensorVariable
    start_sd: TensorVariable


def is_path(variable: Any) -> bool:
    """Tell whether a variable is a latent time series of any kind."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    return isinstance(op, PathRV | RandomWalkRV | AutoRegressiveRV)


def read_dynamics(h: TensorVariable) -> Dynamics:
    """Read the dynamics of a path from its node.

    For a superposition these are the first component's, and for an AR(p) those of
    an AR(1) as persistent; :func:`read_recursion` has them in full.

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
    op, inputs = h.owner.op, h.owner.inputs
    if h.ndim != 1 and not isinstance(op, SuperpositionRV):
        raise ValueError(f"'{h}' has {h.ndim} dimensions. Declare one path per series.")
    if isinstance(op, StateDependentRV):
        mu, phi, sigma, start_sd = inputs[2:6]
        return Dynamics(mu * (1 - phi), phi, sigma, mu, start_sd)
    if isinstance(op, LogVolatilityRV) or is_banded(h):
        mu, phi, sigma = (x[0] if h.ndim == 2 else x.sum() if x.ndim else x for x in inputs[2:5])
        return Dynamics(mu * (1 - phi), phi, sigma, mu, sigma / pt.sqrt(1 - phi**2))
    if isinstance(op, RandomWalkRV):
        drift, sigma = _normal_parameters(inputs[1], h, "innovation")
        start = _normal_parameters(inputs[0], h, "initial")
        return Dynamics(drift, pt.ones((), dtype="float64"), sigma, *start)
    if not isinstance(op, AutoRegressiveRV) or op.ar_order != 1:
        raise ValueError(f"'{h}' is no first-order Gaussian process. Leave it to another step.")
    coefficients, sigma, start = inputs[:3]
    drift = coefficients[0] if op.constant_term else pt.zeros(())
    parts = (drift, coefficients[-1], sigma, *_normal_parameters(start, h, "initial"))
    return Dynamics(*(part.astype("float64") for part in parts))


def is_banded(h: TensorVariable) -> bool:
    """Tell whether a path's state has several dimensions."""
    return is_path(h) and isinstance(h.owner.op, AutoregressionRV | SuperpositionRV)


def is_state_dependent(h: TensorVariable) -> bool:
    """Tell whether the sd of a path's innovations depends on its level."""
    return is_path(h) and isinstance(h.owner.op, StateDependentRV)


def read_recursion(h: TensorVariable) -> Recursion:
    """Return the tables of any volatility path."""
    if is_banded(h):
        return h.owner.op.recursion(*h.owner.inputs[2:5])
    drift, phi, sigma, start_mean, start_sd = read_dynamics(h)
    slopes = pt.stack([pt.zeros_like(phi), phi])[:, None, None]
    return Recursion(
        pt.stack([start_mean, drift])[:, None], pt.stack([start_sd, sigma])[:, None], slopes
    )


def innovations(h: TensorVariable) -> TensorVariable:
    """Return eta, which is one shorter than the path, and has its dimensions."""
    if is_banded(h):
        noise = read_recursion(h).noise(h if h.ndim == 2 else h[:, None])[1:]
        return noise if h.ndim == 2 else noise[:, 0]
    drift, phi, sigma, start_mean, _ = read_dynamics(h)
    sd = sigma * state_scale(h[:-1] - start_mean) if is_state_dependent(h) else sigma
    return (h[1:] - drift - phi * h[:-1]) / sd


def log_variance(h: TensorVariable) -> TensorVariable:
    """Return the sum of a superposition's components, and any other variable as it is."""
    return h.sum(axis=1) if is_banded(h) and h.ndim == 2 else h


def has_log_variance(path: TensorVariable, h: TensorVariable) -> bool:
    """Tell whether ``h`` is what :func:`log_variance` makes of ``path``."""
    summed = h.owner is not None and isinstance(h.owner.op, Sum) and h.owner.op.axis == (1,)
    return h is path or (summed and h.owner.inputs[0] is path)


def _normal_parameters(part: Any, h: TensorVariable, role: str) -> list[TensorVariable]:
    if not isinstance(part.owner.op, NormalRV):
        raise ValueError(
            f"The {role} distribution of '{h}' is not pm.Normal. Make it so, or leave '{h}' to "
            "NUTS."
        )
    parameters = part.owner.op.dist_params(part.owner)
    if not all(all(parameter.type.broadcastable) for parameter in parameters):
        raise ValueError(f"The {role} distribution of '{h}' varies in time. Leave '{h}' to NUTS.")
    return [parameter.squeeze().astype("float64") for parameter in parameters]
