"""The log variances of a VAR's orthogonal shocks: independent, correlated, or one common path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.correlation import correlation_parameter, in_order
from pymc_sv.distributions.log_volatilities import LogVolatilities
from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.distributions.signed_beta import SignedBeta
from pymc_sv.models.priors import declare, declare_stored

VOLATILITIES = ("independent", "correlated", "common")
_DIMS = ("time", "series")


def declare_log_variances(
    volatility: str, sizes: np.ndarray, priors: Mapping[str, Any]
) -> tuple[Any, Any]:
    """Declare ``h``, for errors of about these sizes. Return it, and the default prior of ``q``."""
    later, earlier = np.tril_indices(sizes.size, -1)
    if volatility == "common":
        mu = declare_stored("mu", {"mu": _wishart_levels(sizes), **priors}, dims="series")
        dynamics = (declare_stored(x, priors) for x in ("phi", "sigma"))
        # The path carries the mean level, which would else trade off against the path's own.
        common = LogVolatility("common_h", mu.mean(), *dynamics, dims="time")
        h = pm.Deterministic("h", mu - mu.mean() + common[:, None], dims=_DIMS)
        return h, pm.Normal.dist(0, pt.exp(mu / 2)[later] / sizes[earlier])
    if "h" in priors:
        h = declare("h", priors["h"], _DIMS)
    else:
        given = {"mu": pm.Normal.dist(2 * np.log(sizes), 10), **priors}
        dynamics = (declare_stored(x, given, dims="series") for x in ("mu", "phi", "sigma"))
        correlation = _correlation(sizes.size, priors) if volatility == "correlated" else None
        h = LogVolatilities("h", *dynamics, correlation=correlation, dims=_DIMS)
    return h, pm.Normal.dist(0, 3 * sizes[later] / sizes[earlier])


def _wishart_levels(sizes: np.ndarray) -> Any:
    """Return the prior of the log variances under which the errors' covariance is inverse Wishart.

    That has k + 2 degrees of freedom and the mean diag(sizes^2), and so no order. Series i's
    variance given those before is then inverse gamma, and its regression on them is normal.
    """
    shapes = (np.arange(sizes.size) + 3) / 2
    return lambda name: pt.log(pm.InverseGamma("variance", shapes, sizes**2 / 2, dims="series"))


def _correlation(count: int, priors: Mapping[str, Any]) -> Any:
    """Declare ``correlation`` by pair, and return the matrix."""
    prior, pairs = priors.get("correlation"), np.tril_indices(count, -1)
    if prior is None:
        matrix = _uniform_correlation(count)
    elif callable(prior) or isinstance(prior, TensorVariable):
        matrix = correlation_parameter(declare("correlation_prior", prior), count)
    else:
        matrix = in_order(prior, pm.modelcontext(None).coords["series"])
        correlation_parameter(matrix, count)
        pm.Data("correlation", np.asarray(matrix, float)[pairs], dims="pair")
        return matrix
    pm.Deterministic("correlation", matrix[pairs], dims="pair")
    return matrix


def _uniform_correlation(count: int) -> Any:
    """Declare the LKJ(1) prior by its partial correlations (Lewandowski et al., 2009).

    ``pm.LKJCorr`` would give each version of PyMC another variable in the trace.
    """
    pairs = np.tril_indices(count, -1)
    shapes = (count - pairs[1]) / 2
    partial = pt.zeros((count, count))[pairs].set(
        SignedBeta("partial_correlation", shapes, shapes, dims="pair")
    )
    unexplained = pt.exp(pt.dot(pt.log1p(-(partial**2)), np.triu(np.full((count, count), 0.5), 1)))
    root = (partial + np.eye(count)) * unexplained
    return pt.dot(root, root.T)
