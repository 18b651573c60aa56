"""Where a panel's chain starts: near the mode of a Laplace approximation, for all lanes at once."""

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.panel.bowls import Bowls, Features, LocalFrame
from pymc_sv.engine.panel.target import Panel
from pymc_sv.engine.panel.updates import LaneUpdate, SharedUpdate, picture
from pymc_sv.engine.quadratic import fit_quadratic
from pymc_sv.engine.start import Laplace, smoothed_log_variance
from pymc_sv.engine.target import State
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.lane_laws import MEAN, RETURN
from pymc_sv.kernels.targets.density import WITH_SITES
from pymc_sv.kernels.targets.layout import CURVATURE, LOG_PRIOR, OBSERVED, POINT, SIGMA

_BLOCK_SIZE = 6
# Far from the mode the features' interactions mislead, so the first rounds ignore them.
_ROUNDS, _LOOSE_ROUNDS = 10, 2
_MOST_CHANGE = 0.7


def start_lanes(
    panel: Panel, state: State, chain: Chain, free: np.ndarray
) -> tuple[LaneUpdate, SharedUpdate | None]:
    """Move the paths without noise, and the coordinates that are ``free``; return the updates."""
    z, theta = state.z.copy(), state.theta
    if not (np.isfinite(theta).all() and (theta[:, SIGMA] > 0).all()):
        z += 0.3 * (free & (z == 0))
        theta = panel.parameters(z)[0]
    observed, sites = panel.data[:, OBSERVED], panel.new_sites()
    residuals = (panel.data[:, RETURN] - theta[:, MEAN, None]) * observed
    sites[:, POINT] = [smoothed_log_variance(*x) for x in zip(residuals, observed, strict=True)]
    sites[:, CURVATURE] = 0.5 * observed
    features = Features(panel, theta, sites[:, POINT].mean(axis=1))
    bowls, mode = Bowls(panel, features, z), State(z, theta, np.empty(state.h.shape))
    zeros = np.zeros(state.h.shape)
    for turn in range(_ROUNDS):
        for _ in range(3):
            panel.follow(zeros, mode.h, sites, mode.theta, False, WITH_SITES)
        picture(panel, mode, sites, bowls, 1.0)
        if turn < _LOOSE_ROUNDS:
            bowls.precision *= np.eye(bowls.precision.shape[1])
        precision = _climb(panel, mode, sites, bowls)
    state.z = np.where(free, _dispersed(panel, mode, bowls, precision, chain), state.z)
    state.theta = panel.parameters(state.z)[0]
    steps = np.diff(state.h[:, panel.n // 2 - 1 :], 2)
    noiseless = ~(np.abs(steps) > 1e-3 * state.theta[:, SIGMA, None]).any(axis=1)
    noiseless &= steps.size > 0 or not np.ptp(state.h, axis=1).any()
    panel.follow(chain.generator.standard_normal(zeros.shape), mode.h, sites, state.theta, False)
    state.h[noiseless] = mode.h[noiseless]
    lanes, shared = LaneUpdate(panel, sites, bowls), panel.shared
    blocks = np.array_split(np.arange(shared.size), -(-shared.size // _BLOCK_SIZE) or 1)
    unused = np.empty(0)
    laplaces = [
        Laplace(mode.z, shared[x], np.linalg.inv(precision[np.ix_(x, x)]), unused, unused, unused)
        for x in blocks
    ]
    return lanes, SharedUpdate(lanes, laplaces, zeros.shape) if shared.size else None


def _climb(panel: Panel, mode: State, sites: Floats, bowls: Bowls) -> Floats:
    """Take damped Newton steps on the picture; return the shared coordinates' precision."""
    zeros, scratch = np.zeros((2, *mode.h.shape))

    def heights(z: Floats) -> Floats:
        theta, prior = panel.parameters(z)
        values = panel.follow(zeros, scratch, sites, theta, False) + theta[:, LOG_PRIOR]
        return np.nan_to_num(values + prior / panel.count, nan=-np.inf, posinf=-np.inf)

    def located(z: Floats) -> tuple[Floats, float]:
        if not panel.local.size:
            return z, 0.0
        local, log_jacobian = LocalFrame(panel, bowls, z).colour(0 * bowls.reference[:, None])
        z = z.copy()
        z[panel.local] = local[:, 0]
        return z, log_jacobian.sum()

    def log_marginal(z: Floats) -> float:
        z, total = located(z)
        theta, prior = panel.parameters(z)
        return total + prior + theta[:, LOG_PRIOR].sum() + bowls.log_likelihood(theta)

    z, precision, height = mode.z.copy(), np.empty((0, 0)), heights(mode.z)
    if panel.local.size:
        change = _limited((located(z)[0] - z)[panel.local], bowls.is_level[panel.local])
        for shrinkage in 0.4 ** np.arange(5):
            trial = z.copy()
            trial[panel.local] += shrinkage * change
            better = (new := heights(trial)) > height
            z[panel.local[better]], change[better] = trial[panel.local[better]], 0.0
            height = np.where(better, new, height)
        bowls.reference = z[panel.local]
    if panel.shared.size:
        gradient, precision, _ = fit_quadratic(log_marginal, z, panel.shared)
        change = _limited(np.linalg.solve(precision, gradient), bowls.is_level[panel.shared])
        for shrinkage in 0.4 ** np.arange(5):
            trial = z.copy()
            trial[panel.shared] += shrinkage * change
            # A hierarchy's density has no mode, so a fall within a draw's usual one is let pass.
            if heights(trial).sum() > height.sum() - panel.local.size:
                z = trial
                break
    mode.z, mode.theta = z, panel.parameters(z)[0]
    return precision


def _limited(change: Floats, is_level: np.ndarray) -> Floats:
    """Shorten steps. The level may go far, since the picture is good in it."""
    change = np.where(np.isfinite(change), change, 0.0)
    excess = np.abs(change) / np.where(is_level, 15 * _MOST_CHANGE, _MOST_CHANGE)
    return change / np.maximum(excess.max(axis=-1, keepdims=True), 1.0)


def _dispersed(panel: Panel, mode: State, bowls: Bowls, precision: Floats, chain: Chain) -> Floats:
    rng, root = chain.generator, np.linalg.cholesky(np.linalg.inv(precision))
    for shrinkage in 1.5 * 0.5 ** np.arange(8):
        z = mode.z.copy()
        z[panel.shared] += np.clip(shrinkage * root @ rng.standard_normal(len(root)), -1, 1)
        if panel.local.size:
            noise = rng.standard_normal(panel.local.shape)[:, None]
            step = shrinkage * noise @ LocalFrame(panel, bowls, z).root
            z[panel.local] += np.clip(step[:, 0], -1, 1)
        theta, prior = panel.parameters(z)
        if np.isfinite(prior + theta.sum() + bowls.features(theta).sum()):
            return z
    return mode.z
