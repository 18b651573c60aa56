"""Importance weights of a trace from ``MixtureFFBS(correction="reweight")``."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_sv._compat import Trace, get_group, group_names, new_trace


def log_weights(trace: Trace) -> np.ndarray | None:
    """Return the log weights by chain and draw, summed over paths; None for an exact trace."""
    stats = get_group(trace, "sample_stats")
    if "log_weight" not in stats:
        return None
    values = stats["log_weight"].transpose("chain", "draw", ...).values
    return values.reshape(*values.shape[:2], -1).sum(axis=2)


def normalised_weights(trace: Trace) -> np.ndarray | None:
    """Return weights that sum to one within each chain and then to one over the chains.

    Each chain's weights carry a constant of their own, so chains cannot be pooled before this.
    """
    values = log_weights(trace)
    return None if values is None else softmax(values, axis=1) / len(values)


def weight_efficiency(weights: np.ndarray | None) -> float:
    """Return the share of the effective sample size that survives weighting (Kish)."""
    return 1.0 if weights is None else float(1 / (weights.size * np.sum(weights**2)))


def weighted_moments(draws: np.ndarray, weights: np.ndarray | None) -> tuple[float, float]:
    """Return the mean and standard deviation."""
    mean = np.average(draws, weights=weights)
    return float(mean), float(np.sqrt(np.average((draws - mean) ** 2, weights=weights)))


def resample(idata: Trace, random_seed: Any = None) -> Trace:
    """Turn a weighted trace into an unweighted one, by systematic resampling within each chain.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace from ``MixtureFFBS(correction="reweight")``. It is not changed.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        Draws of the exact posterior, in chain order and with repeats, that any ArviZ
        function can use. Unweighted path summaries and thinned paths are left out.
    """
    weights = normalised_weights(idata)
    if weights is None:
        raise ValueError(
            "This trace has no log_weight: its draws are exact and need no resampling."
        )
    rng, length = np.random.default_rng(random_seed), weights.shape[1]
    picks = [
        np.searchsorted(
            np.cumsum(chain)[:-1] / chain.sum(), (np.arange(length) + rng.random()) / length
        )
        for chain in weights
    ]
    groups = {}
    for name in group_names(idata):
        group = get_group(idata, name)
        is_of_draws = not name.startswith(("prior", "warmup", "path_"))
        if is_of_draws and name != "sample_stats_prior" and "draw" in group.dims:
            if (group.sizes.get("chain"), group.sizes["draw"]) != weights.shape:
                raise ValueError(
                    f"The group '{name}' has other draws than the posterior, so it cannot be "
                    "resampled with it. Delete it, and compute it from the resampled trace."
                )
            chosen = group.drop_vars("draw").isel(draw=xr.DataArray(picks, dims=("chain", "draw")))
            group = chosen.assign_coords(draw=group["draw"]).drop_vars(
                "log_weight", errors="ignore"
            )
        if not name.startswith("path_"):
            groups[name] = group
    return new_trace(groups)
