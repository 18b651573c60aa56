"""Give a factor model's draws one order and one sign of the factors.

The posterior is the same under any order and signs, unless the model says otherwise, and a
chain may be in any of those copies. Each draw is matched to a common picture of the loadings.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_sv._compat import Trace, get_group, set_group
from pymc_sv.models.spec import read_description


def align_factors(trace: Trace) -> None:
    """Align a factor model's trace in place; leave any other as it is."""
    description = read_description(get_group(trace, "constant_data")) or {}
    posterior = get_group(trace, "posterior")
    if (
        description.get("kind") != "factor"
        or "extended" in description
        or "loadings" not in posterior
    ):
        return
    sizes = np.sqrt(np.nanmean(get_group(trace, "observed_data")["y"].values ** 2, axis=0))
    order, signs = _match(posterior["loadings"].values / sizes[:, None], description)
    for name in ("posterior", "path_draws", "path_summary"):
        group = get_group(trace, name)
        for variable in (x for x in group.data_vars.values() if x.dims[-1] == "factor"):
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


def _match(loadings: np.ndarray, description: dict) -> tuple[np.ndarray, np.ndarray]:
    """Return by chain and draw the factor that takes each place, and the sign it takes there."""
    flat = loadings.reshape(-1, *loadings.shape[2:])
    count, picture = flat.shape[2], loadings[0, -1]
    order, signs = np.tile(np.arange(count), (len(flat), 1)), np.ones((len(flat), count))
    for _ in range(3):
        agreement = picture.T @ flat
        if description["any_order"]:
            order = np.array([linear_sum_assignment(-np.abs(x))[1] for x in agreement])
        if description["any_sign"]:
            signs = np.where(np.take_along_axis(agreement, order[..., None], 2)[..., 0] < 0, -1, 1)
        picture = (np.take_along_axis(flat, order[:, None], 2) * signs[:, None]).mean(axis=0)
    # The largest factor comes first, and each one's largest loading is positive.
    if description["any_sign"]:
        signs = signs * np.where(picture[np.abs(picture).argmax(axis=0), range(count)] < 0, -1, 1)
    places = np.argsort(-(picture**2).sum(axis=0)) if description["any_order"] else slice(None)
    shape = (*loadings.shape[:2], count)
    return order[:, places].reshape(shape), signs[:, places].reshape(shape)
