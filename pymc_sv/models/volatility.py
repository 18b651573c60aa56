"""The log variance of a ready-made model, in each of its forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.distributions.recursion import Superposition, coefficients_from_partials
from pymc_sv.distributions.signed_beta import SignedBeta
from pymc_sv.distributions.state_dependent import StateDependentVolatility
from pymc_sv.models.priors import declare_or_default
from pymc_sv.models.spec import Spec


def declare_volatility(spec: Spec, priors: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    """Declare the path and its parameters; return the path, the log variance h, and rho or None."""
    if (spec.order > 1) + (spec.components > 1) + spec.state_dependent > 1:
        raise ValueError("order, components and state_dependent cannot be combined. Choose one.")
    mu = declare_or_default("mu", priors)
    if spec.components > 1:
        return _superposition(spec, mu, priors)
    phi = (
        _autoregression(spec.order, priors) if spec.order > 1 else declare_or_default("phi", priors)
    )
    family = StateDependentVolatility if spec.state_dependent else LogVolatility
    h = family("h", mu, phi, declare_or_default("sigma", priors), dims="time")
    return h, h, declare_or_default("rho", priors) if spec.leverage else None


def _first_and_rest(count: int, first: float, rest: float) -> np.ndarray:
    return np.array([first, *[rest] * (count - 1)], dtype=float)


def _autoregression(order: int, priors: Mapping[str, Any]) -> Any:
    pm.modelcontext(None).add_coord("lag", np.arange(1, order + 1))
    if "phi" in priors:
        return declare_or_default("phi", priors, dims="lag")
    # Partial autocorrelations in (-1, 1) give exactly the stationary coefficients.
    pacf = SignedBeta(
        "pacf", _first_and_rest(order, 20, 4), _first_and_rest(order, 1.5, 4), dims="lag"
    )
    return pm.Deterministic("phi", coefficients_from_partials(pacf, order), dims="lag")


def _superposition(spec: Spec, mu: Any, priors: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    count = spec.components
    pm.modelcontext(None).add_coord("component", np.arange(1, count + 1))
    # Omori et al.'s priors for two components. Later ones lean lower, so the start is in order.
    defaults = {
        "phi": SignedBeta.dist(
            _first_and_rest(count, 20, 10), np.append(1.5, 10.0 + np.arange(count - 1))
        ),
        "rho": SignedBeta.dist(_first_and_rest(count, 4, 10), _first_and_rest(count, 4, 10)),
    }

    def vector(name: str) -> Any:
        return declare_or_default(name, defaults | dict(priors), dims="component")

    path = Superposition(
        "components", mu, vector("phi"), vector("sigma"), dims=("time", "component")
    )
    return (
        path,
        pm.Deterministic("h", path.sum(axis=1), dims="time"),
        vector("rho") if spec.leverage else None,
    )
