"""Convergence checks on the parameters and a spread of path points.

PyMC checks every element, which for a long path takes far longer than the sampling.
"""

import numpy as np
import xarray as xr
from pymc.stats.convergence import log_warnings, warn_divergences, warn_treedepth

from pymc_sv._compat import Trace, effective_size, get_group, r_hat
from pymc_sv.notices import warn
from pymc_sv.sampling.mixing import parameter_names, scalar_draws

_PATH_POINTS, _MOST_ELEMENTS = 8, 100
_MIN_DRAWS = 100
_MAX_R_HAT = 1.01
_MIN_SIZE_PER_CHAIN = 100


def watched_draws(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the draws of every parameter, and of evenly spaced points of each continuous path."""
    parameters = parameter_names(posterior)
    watched: dict[str, np.ndarray] = {}
    for parameter in parameters:
        elements = list(scalar_draws(posterior, [parameter]))
        watched |= dict(elements[:: -(-len(elements) // _MOST_ELEMENTS) or 1])
    for name, variable in posterior.data_vars.items():
        if name not in parameters and variable.dtype.kind == "f":
            flat = variable.values.reshape(*variable.shape[:2], -1)
            points = np.unique(np.linspace(0, flat.shape[2] - 1, _PATH_POINTS).astype(int))
            watched |= {f"{name}[{point}]": flat[:, :, point] for point in points}
    # A deterministic may be constant; a free variable that is has its own warning.
    return {label: draws for label, draws in watched.items() if np.ptp(draws) > 0}


def convergence_problems(trace: Trace) -> list[str]:
    """Describe the worst R-hat and effective size, if they are bad."""
    posterior = get_group(trace, "posterior")
    watched = watched_draws(posterior) if posterior.sizes["draw"] >= _MIN_DRAWS else {}
    if not watched:
        return []
    problems = []
    worst, label = max((r_hat(draws), label) for label, draws in watched.items())
    if worst > _MAX_R_HAT and posterior.sizes["chain"] > 1:
        problems.append(f"R-hat is {worst:.3f} for {label}, above {_MAX_R_HAT}")
    least, label = min((effective_size(draws), label) for label, draws in watched.items())
    if least < _MIN_SIZE_PER_CHAIN * posterior.sizes["chain"]:
        problems.append(
            f"the effective sample size is {least:.0f} for {label}, under {_MIN_SIZE_PER_CHAIN} "
            "per chain"
        )
    return problems


def check_convergence(trace: Trace) -> None:
    """Warn if the chains disagree or are too short, and say what to try."""
    log_warnings(warn_divergences(trace) + warn_treedepth(trace))
    problems = convergence_problems(trace)
    if not problems:
        return
    remedy = "Take more draws"
    if "n_leapfrog" not in get_group(trace, "sample_stats"):
        remedy += ", or use step='joint' where it applies"
    for observed in get_group(trace, "observed_data").data_vars.values():
        if observed.dtype.kind == "f" and (share := float((observed == 0).mean())) > 0.1:
            remedy += (
                f". Also, {share:.0%} of '{observed.name}' is exactly zero, and runs of zeros say "
                "only that volatility was low, not how low: try zeros='no_trade', or weekly returns"
            )
    warn(f"The chains may not have converged: {'; '.join(problems)}. {remedy}.")
