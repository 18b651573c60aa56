"""The check that a factor model has enough factors: its own errors must not be correlated."""

import numpy as np

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.states.factor import precision_times
from pymc_sv.analysis.traces import description_of, observed_returns, with_paths
from pymc_sv.kernels.jit import Floats
from pymc_sv.models.stored import flat_draws
from pymc_sv.notices import warn

# A correlation is clear if it exceeds this by three standard errors.
_HARMLESS = 0.2
# The last rows that are used, the draws, and the size at which a standardised residual is cut.
_ROWS, _DRAWS, _OUTLIER = 500, 4, 3.0


def warn_of_missing_factors(trace: Trace) -> None:
    """Warn, with the worst pair, if a factor fit leaves some series' residuals correlated."""
    description, posterior = description_of(trace), get_group(trace, "posterior")
    if description.get("kind") != "factor" or description["cut"] or "loadings" not in posterior:
        return
    paths = [_mean_path(trace, name) for name in ("h", "factor_h")]
    if paths[0] is None or paths[1] is None:
        return
    common = _mean_path(trace, "common_h") if description.get("common") else None
    variances = np.exp(np.hstack([paths[0], paths[1]]) + (0 if common is None else common[:, None]))
    y, names = observed_returns(trace).values[-_ROWS:], description["series"]
    seen = ~np.isnan(y) & (y != 0)
    y = y - flat_draws(posterior, "beta").mean(axis=0) if description["mean"] == "constant" else y
    # Single draws, since the factors' signs and order may differ between them.
    draws = flat_draws(posterior, "loadings")[-_DRAWS:]
    excess = np.mean([excess_correlations(y, seen, x, variances) for x in draws], axis=0)
    counts = np.maximum(seen.T.astype(float) @ seen, 1)
    margin = np.triu(np.abs(excess) - _HARMLESS - 3 / np.sqrt(counts), 1)
    if (count := int((margin > 0).sum())) > 0:
        i, j = np.unravel_index(margin.argmax(), margin.shape)
        warn(
            f"The residuals of {names[i]!r} and {names[j]!r} have a correlation of "
            f"{excess[i, j]:.2f}{f', the clearest of {count} such pairs' * (count > 1)}. So there "
            f"are too few factors ({draws.shape[2]}), and the risk of holding both is misstated. "
            "Fit more factors."
        )


def _mean_path(trace: Trace, name: str) -> Floats | None:
    """Return the last rows of a path's posterior mean, if the trace has it in any form."""
    if f"{name}_mean" in (summary := get_group(trace, "path_summary")):
        return summary[f"{name}_mean"].values[-1, -_ROWS:]
    draws = with_paths(trace)
    return draws[name].values[-1, :, -_ROWS:].mean(axis=0) if name in draws else None


def excess_correlations(y: Floats, seen: np.ndarray, loadings: Floats, variances: Floats) -> Floats:
    """Return the residuals' correlations, less those that estimating the factors gives them.

    A series' residual given all the others is its entry of inverse(covariance) y. Under the model
    those entries have the covariance inverse(covariance).
    """
    k, stacked = len(loadings), np.broadcast_to(loadings, (len(y), *loadings.shape))
    solved = precision_times(stacked, variances, seen, np.where(seen, y, 0.0)[..., None])[0][..., 0]
    weighted = stacked * (seen / variances[:, :k])[..., None]
    inner = weighted.swapaxes(1, 2) @ stacked + np.eye(loadings.shape[1]) / variances[:, None, k:]
    # inverse(covariance) is a diagonal less root root'.
    root = weighted @ np.linalg.cholesky(np.linalg.inv(inner))
    diagonal = seen / variances[:, :k] - (root**2).sum(axis=2)
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    residuals = (solved * scale).clip(-_OUTLIER, _OUTLIER)
    root = (root * scale[..., None]).swapaxes(0, 1).reshape(k, -1)
    squares, counts = (residuals**2).T @ seen, np.maximum(seen.T.astype(float) @ seen, 1)
    observed = residuals.T @ residuals / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    return observed + root @ root.T / counts
