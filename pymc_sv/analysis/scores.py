"""One-step-ahead log scores, in the form that ArviZ compares."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sv._compat import Trace, get_group, new_trace
from pymc_sv.analysis.filters import log_densities
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.options import whole_number
from pymc_sv.sampling.mixing import parameter_names


def log_scores(idata: Trace, *, draws: int = 400, model: pm.Model | None = None) -> Trace:
    """Compute log p(y[t] | earlier returns, parameters), with the path integrated out.

    ``pm.compute_log_likelihood`` conditions on the path, which has itself seen the
    return. These scores do not, so ``az.loo`` and ``az.compare`` can use them.

    Parameters
    ----------
    idata : InferenceData or DataTree
    draws : int, default 400
        About how many evenly spaced posterior draws to score.
    model : pm.Model, optional
        Needed only if the trace is not from a ready-made model.

    Returns
    -------
    InferenceData or DataTree
        A new trace: those draws of the parameters, and their scores in ``log_likelihood``.
        Gaps are left out. A path that is not of first order is scored by a particle filter.
    """
    fitted = Fitted(idata, model)
    stride = max(fitted.count // whole_number("draws", draws), 1)
    kept = np.arange(fitted.count).reshape(fitted.shape)[:, ::stride]
    values = {name: x[kept.ravel()] for name, x in fitted.values.items()}
    process, y = fitted.process[kept.ravel()], fitted.y.to_numpy()
    rng = np.random.default_rng(0)
    base = np.broadcast_to(fitted.equations.base_mean(values, process), (kept.size, y.size))
    scores = np.array(
        [log_densities(process[i], fitted.threshold, y, base[i], rng) for i in range(kept.size)]
    )
    posterior = fitted.posterior[parameter_names(fitted.posterior)].isel(
        draw=slice(None, None, stride), missing_dims="ignore"
    )
    name, seen = fitted.equations.observed.name, fitted.y.notna().to_numpy()
    observed = get_group(fitted.trace, "observed_data")[[name]]
    (time,) = observed[name].dims
    coords = {
        "chain": fitted.posterior["chain"],
        "draw": fitted.posterior["draw"][::stride],
        time: observed[time],
    }
    scored = xr.Dataset({name: (list(coords), scores.reshape(*kept.shape, -1))}, coords)
    return new_trace(
        {
            "posterior": posterior,
            "log_likelihood": scored.isel({time: seen}),
            "observed_data": observed.isel({time: seen}),
        }
    )
