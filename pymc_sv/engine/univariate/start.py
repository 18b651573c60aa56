"""Where a chain starts, and a first Gaussian approximation to the posterior.

PyMC gives a custom step no jitter, and a flat path, from which a centred update
would collapse sigma. So each chain finds the mode of the Laplace approximation
to the parameters' marginal posterior, and starts at a dispersed draw around it.
Values that the user gave are kept, except a path without noise.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.signal import lfilter

from pymc_sv.engine.adaptation.quadratic import maximise
from pymc_sv.engine.adaptation.symmetry import find_symmetry
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.mean import LinearMean
from pymc_sv.engine.univariate.offset import LinearOffset
from pymc_sv.engine.univariate.student_shocks import multipliers_of
from pymc_sv.engine.univariate.target import NO_KNOTS, Target
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.moves.metropolis import SignSymmetry
from pymc_sv.kernels.moves.mode import ModeFinder
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    LOG_PRIOR_ALONE,
    PSEUDO_ROWS,
    SCORE,
    SIGMA,
    VALUE,
    WITH_CURVATURE,
)
from pymc_sv.kernels.targets.target import State

# Starting parameters lie this many posterior standard deviations from the mode.
_DISPERSION = 2.0


@dataclass(frozen=True)
class Laplace:
    """The mode ``z``, the covariance of ``z[index]``, and theta and the path there.

    ``pseudo`` has that path's pseudo-observations.
    """

    z: Floats
    index: Integers
    covariance: Floats
    theta: Floats
    path: Floats = field(default_factory=lambda: np.empty(0))
    pseudo: Floats = field(default_factory=lambda: np.empty(0))
    symmetry: SignSymmetry = field(default_factory=lambda: SignSymmetry(index=NO_KNOTS))


def smoothed_log_variance(residual: Floats, observed: Floats) -> Floats:
    """Return the log of a two-sided exponential moving average of squared returns."""

    def smooth(x: Floats) -> Floats:
        return lfilter([1], [1, -0.9], x) + lfilter([1], [1, -0.9], x[::-1])[::-1]

    squares = residual**2 * observed
    # A little weight on the overall level carries the average through gaps and zeros.
    level = np.median(squares[squares > 0]) if squares.any() else 1.0
    return np.log((smooth(squares) + 1e-3 * level) / (smooth(observed) + 1e-3))


def is_noiseless(target: Target, state: State) -> bool:
    """Tell whether a path is flat or has equal shocks, as PyMC's defaults do."""
    if not np.ptp(state.h.reshape(target.n, -1), axis=0).any():
        return True
    shocks = target.innovations(state.h, state.z, state.theta)[0][target.n // 2 :]
    return len(shocks) > 1 and not (np.ptp(shocks, axis=0) > 1e-9).any()


def residual_size(target: Target, state: State) -> float:
    """Return the likelihood's curvature over its pull, which is near one at a sound start.

    Where the residuals are zero the likelihood only pulls the path down, without end.
    """
    work = target.new_work()
    target.log_density(state.h, state.z, state.theta, WITH_CURVATURE, work)
    return float(np.abs(work[CURVATURE]).sum() / np.abs(work[SCORE]).sum())


def start_chain(target: Target, state: State, chain: Chain, free: np.ndarray) -> Laplace:
    """Move a path without noise, and the coordinates that are ``free``."""
    returns, free_path = target.returns, is_noiseless(target, state)
    trial = State(_regular(target, state.z, free), state.theta, state.h, state.log_scales)
    trial.theta = target.parameters(trial.z)
    trial.h = np.nan_to_num(state.h, posinf=0.0, neginf=0.0)
    returns.locate(trial.z, trial.h)
    trial.h = first_guess(target, trial)
    groups = target.groups
    linear: list[Any] = [*map(LinearMean, groups.mean), *map(LinearOffset, groups.offset)]
    for update in linear:
        if free[update.index].all():
            update.jump(target, trial, chain)
            trial.h = first_guess(target, trial)
    # The mode of a path that is not Gaussian says little of its parameters.
    source = multipliers_of(target) or target.path
    gaussian = target.replace(path=getattr(source, "linearised", target.path))
    finder = ModeFinder(gaussian, target.size)
    laplace = _fit_laplace(gaussian, trial, finder)
    disperse(target, gaussian, state, chain, laplace, free, finder if free_path else None)
    return laplace


def disperse(
    target: Target,
    gaussian: Target,
    state: State,
    chain: Chain,
    laplace: Laplace,
    free: np.ndarray,
    finder: ModeFinder | None,
) -> None:
    """Scatter the ``free`` coordinates about the mode, and with a ``finder`` the path too."""
    state.z = _scattered(target, laplace, np.where(free, laplace.z, state.z), free, chain)
    state.theta = np.array(target.parameters(state.z))
    target.returns.locate(state.z, laplace.path)
    if finder:
        finder.find(gaussian, state.z, state.theta, laplace.path, 1e-3, NO_KNOTS)
        noise = chain.generator.standard_normal(target.size)
        for shrinkage in 0.5 ** np.arange(8):
            target.path.solver.colour(finder.factor, shrinkage * noise, state.h)
            if np.isfinite(target.value(state.h, state.z, state.theta)):
                break
    target.returns.locate(state.z, state.h)


def _regular(target: Target, z: Floats, free: np.ndarray) -> Floats:
    """Step off a default at which the path has no spread, as where a normal scale is zero."""
    theta = target.parameters(z)
    if np.isfinite(theta).all() and theta[SIGMA] > 0:
        return z
    moved, dynamics = z.copy(), target.groups.dynamics
    moved[dynamics] += 0.1 * (free & (z == 0))[dynamics]
    return moved


def first_guess(target: Target, state: State) -> Floats:
    """Return a smooth path near the returns' own level, if they have one."""
    returns = target.returns
    if returns.offset_has_path or not returns.observed.any():
        return state.h.copy()
    guess = smoothed_log_variance(returns.scaled, returns.observed)
    return np.outer(guess, np.eye(target.path.width)[0]).ravel()


def _fit_laplace(target: Target, trial: State, finder: ModeFinder) -> Laplace:
    """Fit from ``trial``, whose path becomes the mode."""
    index, best = target.marginal_index, -np.inf

    def log_marginal(z: Floats) -> float:
        nonlocal best
        theta = target.parameters(z)
        if not np.isfinite(theta).all():
            return -np.inf
        log_jacobian = finder.find(target, z, theta, trial.h, min(1e-3, 3.0 / target.n), NO_KNOTS)
        value = target.log_density(finder.mean, z, theta, VALUE, target.scratch)
        value += log_jacobian + theta[LOG_PRIOR_ALONE]
        if best < value < np.inf:
            best, trial.h[:] = value, finder.mean
        return value if np.isfinite(value) else -np.inf

    z, covariance = trial.z, np.eye(index.size)
    if np.isfinite(log_marginal(z)) and index.size:
        z, covariance = maximise(log_marginal, z, index)
    theta = target.parameters(z)
    target.log_density(trial.h, z, theta, WITH_CURVATURE, finder.work)
    pseudo = finder.work[:PSEUDO_ROWS].copy()
    return Laplace(z, index, covariance, theta, trial.h, pseudo, find_symmetry(target, z))


def _scattered(
    target: Target, laplace: Laplace, z: Floats, free: np.ndarray, chain: Chain
) -> Floats:
    index, root = laplace.index, np.linalg.cholesky(laplace.covariance)
    for shrinkage in 0.5 ** np.arange(8):
        offset = shrinkage * _DISPERSION * root @ chain.generator.standard_normal(index.size)
        moved = z.copy()
        moved[index] += np.clip(offset, -2, 2) * free[index]
        theta = target.parameters(moved)
        if np.isfinite(target.value(laplace.path, moved, theta)):
            return moved
    return z
