"""Moves of whole columns of loadings, and of what the series or the loadings share.

With many series the factors are nearly known, so no series can leave the others behind. These
moves turn, shear, scale and shift all the series together, with the factors integrated out.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.engine.lines import Lines
from pymc_sv.engine.univariate.paths import path_density
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.simd.arithmetic import sum_of
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.kernels.targets.layout import (
    DRIFT,
    LOG_PRIOR,
    MEAN,
    PHI,
    RHO,
    SIGMA,
    START_MEAN,
    START_SD,
)

# Times a turn or a shear, it gives the inverse.
_UNDO = np.array([[1.0, -1.0], [-1.0, 1.0]])


def level_terms(h: Floats, theta: Floats, errors: Floats) -> tuple[float, float]:
    """Return the slope and curvature of a path's log density in its level, given ``errors``."""
    drift, phi, sigma, mean, sd, rho = theta[
        [DRIFT, PHI, SIGMA, START_MEAN, START_SD, RHO]
    ].tolist()
    count, weight = h.size - 1, (1 - phi) / (sigma**2 * (1 - rho**2))
    shocks = (1 - phi) * sum_of(h) - h[0] + phi * h[-1] - count * drift - sigma * rho * errors.sum()
    return -weight * shocks - (h[0] - mean) / sd**2, weight * (1 - phi) * count + 1 / sd**2


class ColumnUpdate(Update):
    """One-dimensional random walks, each with its own tuned step."""

    def __init__(self, target: FactorTarget, state: FactorState) -> None:
        self._lines = Lines()
        self.companions = [_companion(target, state, j) for j in range(target.factors)]
        self._means = _mean_positions(target, state)

    def move(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Make the moves. The factors' law must be that of ``state``."""
        self._value = target.law.decompose() + target.log_prior(state.w, state.loadings)
        free, is_used = target.free, target.free | (target.fixed != 0)
        variances = (1 / target.law.precisions).mean(axis=1)
        for j, k in combinations(range(target.factors), 2):
            into_k, into_j = (free[:, b][is_used[:, a]].all() for a, b in ((j, k), (k, j)))
            if into_k or into_j:
                self._mix(target, state, chain, j, k, (float(into_k), float(not into_k)))
            if into_k and into_j:
                # This turn keeps the average covariance, so that only its changes resist.
                ratio = math.sqrt(variances[j] / variances[k])
                self._mix(target, state, chain, j, k, (ratio, -1 / ratio))
        for j in range(target.factors) if self._means.size else ():
            self._shift(target, state, chain, j)
        if target.is_plain:
            self.scale(target, state, chain, np.zeros((target.factors, 1)))
        self._move_shared(target, state, chain)

    def scale(self, target: FactorTarget, state: FactorState, chain: Chain, errors: Floats) -> Any:
        """Resize the columns with the factors' ``errors`` held; return the log of each change."""
        return np.array(
            [
                0.0 if is_fixed else self._scale(target, state, chain, j, errors[j])
                for j, is_fixed in enumerate(target.fixed.any(axis=0))
            ]
        )

    def _mix(
        self, target: FactorTarget, state: FactorState, chain: Chain, j: int, k: int, way: Any
    ) -> None:
        law, loadings = target.law, state.loadings.copy()
        tried: dict[str, Any] = {}

        def log_ratio(step: float) -> float:
            cosine, sine = (math.cos(step), math.sin(step)) if way[0] * way[1] else (1.0, step)
            mixing = np.array([[cosine, way[0] * sine], [way[1] * sine, cosine]])
            pair = loadings[:, j : k + 1 : k - j]
            pair[:] = pair @ mixing
            law.mix_pair(j, k, mixing)
            tried.update(mixing=mixing, value=law.decompose() + target.log_prior(state.w, loadings))
            return tried["value"] - self._value

        if self._lines.walk(("mix", j, k, way[0] * way[1] != 0), chain, log_ratio):
            state.loadings, self._value = loadings, tried["value"]
        else:
            law.mix_pair(j, k, tried["mixing"] * _UNDO)

    def _shift(self, target: FactorTarget, state: FactorState, chain: Chain, j: int) -> None:
        """Move the means along a column."""
        law, panel = target.law, target.panel
        tried: dict[str, Any] = {}
        linear, column = (
            law.linear,
            np.concatenate([law.information[j, :j], law.information[j:, j]]),
        )
        others = target.log_prior(state.w, state.loadings)

        def log_ratio(step: float) -> float:
            z, expected = state.z.copy(), state.thetas[:, MEAN].copy()
            z[self._means] += step * state.loadings[:, j]
            expected[: target.series] += step * state.loadings[:, j]
            (old, old_prior), (theta, prior) = panel.thetas_of(state.z), panel.thetas_of(z)
            is_shift = np.allclose(theta[:, MEAN], expected, 1e-12, 1e-14 * target.sizes.min())
            if not (is_shift and np.array_equal(theta[:, :LOG_PRIOR], old[:, :LOG_PRIOR])):
                return -math.inf
            law.linear = linear - step * column
            tried.update(z=z, theta=theta, value=law.decompose() + others)
            own = step * linear[j].sum() - 0.5 * step**2 * column[j].sum()
            priors = prior - old_prior + (theta - old)[:, LOG_PRIOR].sum()
            return tried["value"] - self._value + own + priors

        if self._lines.walk(("shift", j), chain, log_ratio):
            state.z, state.thetas, self._value = tried["z"], tried["theta"], tried["value"]
        else:
            law.linear = linear

    def _scale(
        self, target: FactorTarget, state: FactorState, chain: Chain, j: int, errors: Floats
    ) -> float:
        """Trade a column's size against its factor's level (Kastner et al., 2017)."""
        own, count = target.series + j, target.free[:, j].sum()
        g = state.paths[own]
        slope, bend = level_terms(g, state.thetas[own], errors)

        def density(size: float) -> float:
            path = -2 * size * (slope + size * bend)
            moved = _scaled(state, j, size, self.companions[j])
            return path + target.log_prior(*moved) + count * size

        size = self._lines.wander(("scale", j), chain, density)
        state.w, state.loadings = _scaled(state, j, size, self.companions[j])
        g -= 2 * size
        return size

    def _move_shared(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        panel = target.panel

        def of_w(size: float) -> float:
            return target.log_prior(state.w + size * unit, state.loadings)

        def of_z(size: float) -> float:
            theta, prior = panel.thetas_of(state.z + size * unit)
            if not np.array_equal(theta[:, MEAN], state.thetas[:, MEAN]):
                return -math.inf
            return prior + theta[:, LOG_PRIOR].sum() + path_density(state.paths, theta)

        for position in range(state.w.size):
            unit = np.arange(state.w.size) == position
            state.w = state.w + self._lines.wander(("w", position), chain, of_w) * unit
        for position in panel.shared.tolist() if target.is_plain else ():
            unit = np.arange(state.z.size) == position
            state.z = state.z + self._lines.wander(("z", position), chain, of_z) * unit
            state.thetas = panel.thetas_of(state.z)[0]


def _scaled(state: FactorState, j: int, size: float, companion: int) -> tuple[Floats, Floats]:
    loadings = state.loadings.copy()
    loadings[:, j] *= math.exp(size)
    return state.w + size * (np.arange(state.w.size) == companion), loadings


def _companion(target: FactorTarget, state: FactorState, j: int) -> int:
    """Find the log scale of a column's prior, which should grow with it; -1 if there is none."""

    def bend(companion: int) -> float:
        down, centre, up = (
            target.log_prior(*_scaled(state, j, x, companion)) for x in (-0.1, 0, 0.1)
        )
        return float(np.nan_to_num(2 * centre - down - up, nan=np.inf))

    return min(range(-1, min(state.w.size, 100)), key=bend)


def _mean_positions(target: FactorTarget, state: FactorState) -> np.ndarray:
    """Find the coordinate that is each series' mean; none unless every series has one."""
    local = target.panel.local[: target.series]
    is_mean = state.z[local] == state.thetas[: target.series, MEAN, None]
    return local[is_mean] if (is_mean.sum(axis=1) == 1).all() else local[:0, 0:1].ravel()
