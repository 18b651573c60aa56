"""Give a factor model's draws one order and one sign of the factors.

The posterior is the same under any order and signs, unless the model says otherwise, and a
chain may be in any of those copies. Each draw is matched to a common template of the loadings.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment

from pymc_sv._compat import Trace, get_group, set_group
from pymc_sv.graph.model import Reading, read
from pymc_sv.graph.nodes import depends_on, sources, substitute
from pymc_sv.models.spec import read_description
from pymc_sv.notices import warn
from pymc_sv.sampling.deterministics import evaluate_deterministics

# The factor model's own Deterministics, which are aligned as its free variables are.
_OWN = ("loadings", "factor_sigma")
_SIGNED = ("loadings", "free_loadings", "factor_rho")
_STORED_AS = ("", "_last", "_mean", "_sd")


def align_factors(trace: Trace, model: pm.Model) -> None:
    """Align a factor model's trace in place, Deterministics too; leave any other as it is."""
    description = read_description(get_group(trace, "constant_data")) or {}
    posterior = get_group(trace, "posterior")
    if (
        description.get("kind") != "factor"
        or "extended" in description
        or "loadings" not in posterior
    ):
        return
    reading = read(model)
    by_factor = {
        name
        for name in (*(x.name for x in reading.free), *_OWN)
        if model.named_vars_to_dims.get(name, ())[-1:] == ("factor",)
    }
    changed = {*_SIGNED * description["any_sign"], *(by_factor if description["any_order"] else ())}
    stale = _stale(reading, posterior, changed)
    for name, expression in stale.items():
        needed = [x.name for x in sources([expression]) if x in reading.free]
        if absent := [x for x in (*needed, name) if x not in posterior]:
            warn(
                f"The factors' signs and order are not aligned across draws, since '{name}' "
                f"depends on them and the trace has no whole draws of '{absent[0]}'. Keep those "
                f"with keep_path='all' and var_names, or leave '{name}' out of var_names."
            )
            return
    moved = {name + ending for name in by_factor for ending in _STORED_AS}
    sizes = np.sqrt(np.nanmean(get_group(trace, "observed_data")["y"].values ** 2, axis=0))
    order, signs = match_factors(posterior["loadings"].values / sizes[:, None], description)
    for name in ("posterior", "path_draws", "path_summary"):
        group = get_group(trace, name)
        for variable in (x for x in group.data_vars.values() if x.name in moved):
            for chain, values in enumerate(variable.values):
                if "draw" in variable.dims:
                    own = order[chain, variable["draw"].values]
                    own = own.reshape(len(own), *[1] * (values.ndim - 2), -1)
                    values[:] = np.take_along_axis(values, own, -1)
                else:
                    orders, counts = np.unique(order[chain], axis=0, return_counts=True)
                    values[:] = values[..., orders[counts.argmax()]]
        if group:
            set_group(trace, name, group)
    loadings = posterior["loadings"].values
    if "free_loadings" in posterior:
        posterior["free_loadings"].values *= signs[..., np.nonzero(loadings[0, 0])[1]]
    if "factor_rho" in posterior:
        posterior["factor_rho"].values *= signs
    loadings *= signs[:, :, None]
    if stale:
        _recompute(reading, posterior, stale)


def _stale(reading: Reading, posterior: xr.Dataset, changed: set[str]) -> dict[str, Any]:
    """Return the user's stored Deterministics that a change of those variables outdates."""
    variables = [x for x in reading.free if x.name in changed]
    return {
        name: x
        for name, x in reading.named.items()
        if name not in _OWN
        and (name in posterior or f"{name}_last" in posterior)
        and depends_on(x, variables)
    }


def _recompute(reading: Reading, posterior: xr.Dataset, stale: dict[str, Any]) -> None:
    count, values = posterior.sizes["chain"] * posterior.sizes["draw"], {}
    for x in reading.free:
        shape = (count, *reading.shape(x))
        # A variable that was not kept can only lend its shape.
        kept = x.name in posterior
        values[x] = posterior[x.name].values.reshape(shape) if kept else np.broadcast_to(1.0, shape)
    outputs = dict(zip(stale, substitute(list(stale.values()), reading.data), strict=True))
    for name, draws in evaluate_deterministics(outputs, values, count).items():
        posterior[name].values[:] = draws.reshape(posterior[name].shape)


def match_factors(loadings: np.ndarray, description: dict) -> tuple[np.ndarray, np.ndarray]:
    """Return by chain and draw the factor that takes each place, and the sign it takes there."""
    flat = loadings.reshape(-1, *loadings.shape[2:])
    count, template = flat.shape[2], loadings[0, -1]
    order, signs = np.tile(np.arange(count), (len(flat), 1)), np.ones((len(flat), count))
    for _ in range(3):
        agreement = template.T @ flat
        if description["any_order"]:
            order = np.array([linear_sum_assignment(-np.abs(x))[1] for x in agreement])
        if description["any_sign"]:
            signs = np.where(np.take_along_axis(agreement, order[..., None], 2)[..., 0] < 0, -1, 1)
        template = (np.take_along_axis(flat, order[:, None], 2) * signs[:, None]).mean(axis=0)
    # The largest factor comes first, and each one's largest loading is positive.
    if description["any_sign"]:
        signs = signs * np.where(template[np.abs(template).argmax(axis=0), range(count)] < 0, -1, 1)
    places = np.argsort(-(template**2).sum(axis=0)) if description["any_order"] else slice(None)
    shape = (*loadings.shape[:2], count)
    return order[:, places].reshape(shape), signs[:, places].reshape(shape)
