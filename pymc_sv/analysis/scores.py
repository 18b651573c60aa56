"""One-step-ahead log scores, in the form that ArviZ compares."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sv._compat import Trace, new_trace
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.lattice import read_univariate
from pymc_sv.analysis.models import LIKELIHOOD
from pymc_sv.options import whole_number
from pymc_sv.sampling.mixing import parameter_names, path_ends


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
    univariate = read_univariate(fitted := Fitted(idata, model, LIKELIHOOD))
    univariate.require_proper()
    stride = max(fitted.count // whole_number("draws", draws), 1)
    kept, y = np.arange(fitted.count).reshape(fitted.shape)[:, ::stride], univariate.y
    values = {x: draws[kept.ravel()] for x, draws in univariate.draws().items()}
    scores = np.array(
        [own for own, _ in univariate.log_densities(values, np.random.default_rng(0))]
    )
    scores = np.broadcast_to(scores, (kept.size, y.size)).reshape(*kept.shape, -1)
    if not values:
        # ArviZ refuses scores that are equal in every draw, so they differ by a rounding error.
        scores = scores + np.linspace(-1e-12, 1e-12, kept.size).reshape(*kept.shape, 1)
    names, seen = parameter_names(fitted.posterior), y.notna().to_numpy()
    posterior = fitted.posterior[names] if names else path_ends(fitted.posterior)
    posterior, time = posterior.isel(draw=slice(None, None, stride)), {y.index.name: y.index[seen]}
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], **time}
    return new_trace(
        {
            "posterior": posterior,
            "log_likelihood": xr.Dataset({y.name: (list(coords), scores[..., seen])}, coords),
            "observed_data": xr.Dataset({y.name: (list(time), y.to_numpy()[seen])}, time),
        }
    )
