"""Where a factor model's chain starts: at the principal components."""

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.columns import ColumnUpdate
from pymc_sv.engine.factor.common import CommonUpdate, FollowLevel
from pymc_sv.engine.factor.given_factors import GivenFactors
from pymc_sv.engine.factor.rows import RowUpdate
from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.engine.panel.start import start_panel
from pymc_sv.engine.univariate.start import smoothed_log_variance
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.kernels.targets.layout import RETURN


def start_factors(
    target: FactorTarget, state: FactorState, chain: Chain, free: np.ndarray, has_loadings: bool
) -> list[Update]:
    """Move what the user has not set, and return the updates."""
    law, panel, sizes = target.law, target.panel, target.sizes[:, None]
    free, free_common = np.split(free, [state.z.size])
    if target.common and not np.ptp(state.common.h):
        state.common.h[:] = _common_guess(target) + 0.1 * chain.generator.normal(
            size=state.common.h.size
        )
    target.rebuild(state)
    if not has_loadings:
        guess = np.where(target.free, sizes * _components(target), target.fixed)
        for candidate in (guess, np.where(target.free, np.abs(guess), guess)):
            if np.isfinite(target.log_prior(state.w, candidate)):
                state.loadings = np.ascontiguousarray(candidate)
                break
    # A first guess at the factors, as if the series' own variances were constant.
    spare = np.maximum(sizes**2 - (state.loadings**2).sum(axis=1, keepdims=True), 0.02 * sizes**2)
    h = np.log(np.concatenate([spare, np.ones((target.factors, 1))])) + np.zeros(target.n)
    law.rebuild(state.loadings, np.zeros(target.series), h)
    law.decompose()
    noise = chain.generator.standard_normal(h.shape) * 0.1 * np.exp(h / 2)
    residuals = np.concatenate([law.y - state.loadings @ law.centre, law.centre])
    panel.data[:, RETURN] = residuals + noise
    each, sweep = start_panel(panel, state, chain, free)
    # Beside the loadings' moves, a further one of a series' parameters costs little.
    each.stay_chance /= 2
    columns = ColumnUpdate(target, state)
    updates: list[Update] = [RowUpdate(target, each if target.is_plain else None), columns]
    if not target.is_plain:
        updates.append(GivenFactors(columns, sweep))
    if target.common:
        common = CommonUpdate(target, state, chain, free_common, columns.companions)
        updates = [FollowLevel(each), *updates, common]
    return updates


def _common_guess(target: FactorTarget) -> Floats:
    """Return a smooth first path from the rows' sizes, lest the own paths take all their moves."""
    counts = target.law.observed.sum(axis=0)
    sizes = np.abs(target.law.y / target.sizes[:, None]).sum(axis=0) / np.maximum(counts, 1)
    path = smoothed_log_variance(sizes, np.minimum(counts, 1.0))
    return np.outer(path - path.mean(), np.eye(target.common.path.width)[0]).ravel()


def _components(target: FactorTarget) -> Floats:
    """Return loadings of the standardised series, turned towards the pattern of free ones."""
    y = np.clip(target.law.y / target.sizes[:, None], -5, 5)
    values, vectors = np.linalg.eigh(y @ y.T / target.n)
    chosen = slice(-1, -1 - target.factors, -1)
    loadings = vectors[:, chosen] * np.sqrt(0.9 * np.maximum(values[chosen], 1e-6))
    for _ in range(0 if target.free.all() else 200):
        left, _, right = np.linalg.svd(loadings.T @ (loadings * target.free))
        loadings = loadings @ left @ right
    return loadings * np.where((loadings * target.free).sum(axis=0) < 0, -1, 1)
