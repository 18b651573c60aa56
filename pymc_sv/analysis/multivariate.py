"""The covariance of the ready-made models of several series, from draws of their paths."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_sv._compat import Trace
from pymc_sv.analysis.axes import require_whole
from pymc_sv.analysis.factors import factor_description, with_common
from pymc_sv.analysis.traces import description_of
from pymc_sv.models.axes import drifting_names
from pymc_sv.models.cholesky import covariance_root
from pymc_sv.models.factor import common_names
from pymc_sv.models.stored import flat_draws
from pymc_sv.models.var import error_log_variance, impact_matrix

KINDS = ("factor", "cholesky", "var")


def multivariate_description(trace: Trace) -> dict[str, Any]:
    """Return the description of a trace that has all that its covariances need."""
    description = description_of(trace)
    if description.get("kind") not in KINDS:
        raise ValueError(
            "This trace is not from sv.build_factor_model, sv.build_cholesky_model or "
            "sv.build_var_model, or it has lost its group constant_data."
        )
    if description["kind"] == "factor":
        return factor_description(trace)
    require_whole(description, "time", "regressor", "gap")
    return description


def path_names(description: dict[str, Any]) -> list[str]:
    """List the paths on which the covariance depends."""
    if description["kind"] == "var":
        return ["h", "q"] if "q" in drifting_names(description) else ["h"]
    if description["kind"] == "factor":
        return ["h", "factor_h", *common_names(description)]
    names = description["series"]
    return [f"h_{x}" for x in names] + [f"q_{x}" for x in names[1:]]


def _parameter(draws: xr.Dataset, name: str) -> np.ndarray:
    values = flat_draws(draws, name)
    return values.reshape(draws.sizes["chain"], -1, *values.shape[1:])


def impact_of(draws: xr.Dataset) -> np.ndarray:
    """Return a VAR's impact matrices by chain, draw and time; one time if they are constant."""
    q = _parameter(draws, "q")
    return impact_matrix(q if "time" in draws["q"].dims else q[:, :, None], draws.sizes["series"])


def _cholesky_root(description: dict[str, Any], draws: xr.Dataset) -> np.ndarray:
    paths, count = [draws[x].values for x in path_names(description)], len(description["series"])
    return covariance_root(paths[:count], paths[count:])


def covariance_of(description: dict[str, Any], draws: xr.Dataset, chosen: list[int]) -> np.ndarray:
    """Return the covariance of the chosen series' surprises, by chain, draw and time."""
    draws = with_common(description, draws)
    if description["kind"] == "cholesky":
        root = _cholesky_root(description, draws)[..., chosen, :]
        return root @ root.swapaxes(-1, -2)
    if description["kind"] == "var":
        weights, h = impact_of(draws), draws["h"]
    else:
        weights, h = _parameter(draws, "loadings")[:, :, None], draws["factor_h"]
    root = weights[..., chosen, :] * np.exp(h.values / 2)[..., None, :]
    covariance = root @ root.swapaxes(-1, -2)
    if description["kind"] == "factor":
        own = np.equal.outer(chosen, chosen).nonzero()
        covariance[..., *own] += np.exp(draws["h"].values[..., np.take(chosen, own[0])])
    return covariance


def log_variance_of(description: dict[str, Any], draws: xr.Dataset) -> np.ndarray:
    """Return the log of the diagonal of :func:`covariance_of`, without the matrices."""
    draws = with_common(description, draws)
    if description["kind"] == "var":
        return error_log_variance(impact_of(draws), draws["h"].values)
    if description["kind"] == "cholesky":
        return np.log((_cholesky_root(description, draws) ** 2).sum(axis=-1))
    variance = np.exp(draws["factor_h"].values) @ _parameter(draws, "loadings").swapaxes(2, 3) ** 2
    variance += np.exp(draws["h"].values)
    return np.log(variance, out=variance)
