"""Where a chain starts, and a first Gaussian picture of the posterior.

PyMC gives a custom step no jitter, and a flat path, from which a centred update
would collapse sigma. So each chain finds the mode of the Laplace approximation
to the parameters' marginal posterior, and starts at a dispersed draw around it.
Values that the user gave are kept.
"""

from dataclasses import dataclass

import numpy as np
from pymc.exceptions import SamplingError
from scipy.signal import lfilter

from pymc_sv.kernels.density import WITH_SITES
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import LOG_PRIOR_ALONE, OBSERVED, SITE_ROWS
from pymc_sv.kernels.tridiagonal import colour
from pymc_sv.series import COMMON_ZEROS
from pymc_sv.steps.chain import Chain
from pymc_sv.steps.path_density import ModeFinder
from pymc_sv.steps.quadratic import maximise
from pymc_sv.steps.target import State, Target
from pymc_sv.steps.updates.mean import LinearMean

# Starting parameters lie this many posterior standard deviations from the mode.
_DISPERSION = 2.0


@dataclass(frozen=True)
class Laplace:
    """The mode ``z``, the covariance of ``z[index]``, and theta, the path and its sites there."""

    z: Floats
    index: Integers
    covariance: Floats
    theta: Floats
    path: Floats
    sites: Floats


def smoothed_log_variance(residual: Floats, observed: Floats) -> Floats:
    """Return the log of a two-sided exponential moving average of squared returns."""

    def smooth(x: Floats) -> Floats:
        return lfilter([1], [1, -0.9], x) + lfilter([1], [1, -0.9], x[::-1])[::-1]

    squares = residual**2 * observed
    # A little weight on the overall level carries the average through gaps and zeros.
    level = np.median(squares[squares > 0])
    return np.log((smooth(squares) + 1e-3 * level) / (smooth(observed) + 1e-3))


def start_chain(target: Target, state: State, chain: Chain) -> Laplace:
    """Move the parts of ``state`` that the user left at their defaults."""
    free_path, free = target.is_unstarted(state.h, state.theta), _left_at_default(target, state)
    trial = State(state.z, state.theta, _first_guess(target, state), state.log_scales)
    for index in target.groups.linear:
        if free[index].all():
            LinearMean(index).jump(target, trial, chain)
            trial.h = _first_guess(target, trial)
    finder = ModeFinder(target.size, target.factor_rows)
    laplace = _fit_laplace(target, trial, finder)
    state.z = _disperse(target, laplace, np.where(free, laplace.z, state.z), free, chain)
    state.theta = target.parameters(state.z)
    if free_path:
        finder(target, state.z, state.theta, trial.h, 1e-3)
        colour(finder.factor, chain.generator.standard_normal(target.size), state.h)
    target.set_mean(state.z, state.h)
    if not np.isfinite(target.log_joint(state.h, state.z, state.theta)):
        _blame_zeros(target)
        raise SamplingError(
            f"The log density is not finite where '{target.path_name}' starts. Check that the "
            "priors keep |phi| < 1, sigma > 0, |rho| < 1 and nu > 2 at their centres, and any "
            "initvals; model.debug() shows the term at fault."
        )
    return laplace


def _blame_zeros(target: Target) -> None:
    observed = target.data[OBSERVED] != 0
    if (zeros := int((target.y[observed] == 0).sum())) > COMMON_ZEROS * observed.sum():
        raise SamplingError(
            f"The posterior is improper: {zeros} returns are exactly zero, and with zeros='keep' "
            "their density grows without bound as the volatility falls. Use zeros='censor' or "
            "'missing'."
        )


def _left_at_default(target: Target, state: State) -> np.ndarray:
    model, coordinates = target.structure.model, target.coordinates
    declared = [
        value
        for value in coordinates.variables
        if model.rvs_to_initial_values.get(model.values_to_rvs[value]) is not None
    ]
    free = np.isclose(state.z, target.default_z(), 1e-12, 1e-12)
    free[coordinates.index(declared)] = False
    return free


def _first_guess(target: Target, state: State) -> Floats:
    if target.structure.returns is None:
        return state.h.copy()
    return target.path_like(smoothed_log_variance(target.deviation, target.data[OBSERVED]))


def _fit_laplace(target: Target, trial: State, finder: ModeFinder) -> Laplace:
    """Fit from ``trial``, whose path becomes the mode."""
    index, best = target.marginal_index, -np.inf

    def log_marginal(z: Floats) -> float:
        nonlocal best
        theta = target.parameters(z)
        if not np.isfinite(theta).all():
            return -np.inf
        log_jacobian = finder(target, z, theta, trial.h, min(1e-3, 3.0 / target.n))
        value = target.log_density(finder.mean, z, theta) + log_jacobian + theta[LOG_PRIOR_ALONE]
        if best < value < np.inf:
            best, trial.h[:] = value, finder.mean
        return value if np.isfinite(value) else -np.inf

    z, covariance = trial.z, np.eye(index.size)
    if np.isfinite(log_marginal(z)) and index.size:
        z, covariance = maximise(log_marginal, z, index)
    theta = target.parameters(z)
    target.log_density(trial.h, z, theta, WITH_SITES)
    return Laplace(z, index, covariance, theta, trial.h, target.work[:SITE_ROWS].copy())


def _disperse(
    target: Target, laplace: Laplace, z: Floats, free: np.ndarray, chain: Chain
) -> Floats:
    index, root = laplace.index, np.linalg.cholesky(laplace.covariance)
    for shrinkage in 0.5 ** np.arange(8):
        offset = shrinkage * _DISPERSION * root @ chain.generator.standard_normal(index.size)
        moved = z.copy()
        moved[index] += np.clip(offset, -2, 2) * free[index]
        theta = target.parameters(moved)
        if np.isfinite(target.log_joint(laplace.path, moved, theta)):
            return moved
    return z
