"""Moves along a ridge: one path rises, and those that the likelihood adds to it fall.

The paths are Gaussian AR(1)s, so under their priors the change has a Gaussian law whose precision
is tridiagonal. Their levels have a ridge too, along which each whole path follows. Both moves are
reversible under the priors, and are then tested on the likelihood, which they should leave alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.lines import Lines
from pymc_sv.engine.univariate.paths import path_density
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.linalg.band import Banded
from pymc_sv.kernels.linalg.solver import LOW, ROOT, SHIFT
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.simd.variates import accepts
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, PHI, START_MEAN, START_SD
from pymc_sv.kernels.targets.panel import PanelState

# Takes z; returns each path's theta, and the rest of the log prior.
Thetas = Callable[[Floats], tuple[Floats, float]]

_NUDGE, _LONGEST_STEP = 1e-3, 20.0


def draw_change(paths: Floats, thetas: Floats, weights: Floats, chain: Chain) -> Floats:
    """Draw x such that each path plus its weight times x follows its prior."""
    drift, phi, sigma, mean, sd = thetas[:, : START_SD + 1].T
    shocks = paths[:, 1:] - drift[:, None] - phi[:, None] * paths[:, :-1]
    pulls, band, solver = (
        weights / sigma**2,
        np.zeros((LOW + 1, paths.shape[1])),
        Banded.of_width(1),
    )
    band[SHIFT, 1:] -= pulls @ shocks
    band[SHIFT, :-1] += (pulls * phi) @ shocks
    band[SHIFT, 0] -= weights @ ((paths[:, 0] - mean) / sd**2)
    band[ROOT, 0], band[ROOT, 1:] = weights**2 @ sd**-2.0, weights @ pulls
    band[ROOT, :-1] += weights @ (pulls * phi**2)
    band[LOW, :-1] = -weights @ (pulls * phi)
    solver.factorise(band)
    noise, change = chain.generator.standard_normal((2, paths.shape[1]))
    solver.colour(band, noise, change)
    return change


def level_direction(thetas_of: Thetas, z: Floats, weights: Floats) -> Floats:
    """Find the direction in z that comes nearest to raising each path's law by its weight."""
    thetas, levels, direction = thetas_of(z)[0], [DRIFT, START_MEAN], np.zeros(z.size)
    columns = {}
    for position in range(z.size):
        change = thetas_of(z + _NUDGE * (np.arange(z.size) == position))[0] - thetas
        if change[:, levels].any() and not np.delete(change[:, :LOG_PRIOR], levels, axis=1).any():
            columns[position] = change[:, levels].ravel() / _NUDGE
    if columns:
        wanted = np.column_stack([weights * (1 - thetas[:, PHI]), weights]).ravel()
        slopes = np.nan_to_num(np.transpose(list(columns.values())))
        direction[list(columns)] = np.linalg.lstsq(slopes, wanted)[0]
    return direction


class Ridge:
    """The moves in which each path changes by its weight.

    In the move of the levels, z follows the direction ``levels``, and the paths ``level_weights``.
    """

    def __init__(self, weights: Floats, levels: Floats, level_weights: Floats) -> None:
        self._weights, self._levels, self._level_weights = weights, levels, level_weights
        self._lines = Lines(_LONGEST_STEP)

    def move(
        self,
        thetas_of: Thetas,
        log_likelihood: Callable[[Floats, Floats], float],
        z: Floats,
        paths: Floats,
        chain: Chain,
    ) -> tuple[Floats, Floats]:
        """Return the new z and paths. ``log_likelihood`` takes those, and has all other terms."""
        weights, present = self._level_weights[:, None], log_likelihood(z, paths)

        def test(new_z: Floats, change: Floats) -> None:
            nonlocal z, paths, present
            value = log_likelihood(new_z, moved := paths + change)
            chain.report("other_accept", accepted := accepts(chain.stream, float(value - present)))
            if accepted:
                z, paths, present = new_z, moved, value

        def log_prior(step: float) -> float:
            thetas, rest = thetas_of(z + step * self._levels)
            return rest + thetas[:, LOG_PRIOR].sum() + path_density(paths + step * weights, thetas)

        test(z, np.outer(self._weights, draw_change(paths, thetas_of(z)[0], self._weights, chain)))
        if self._levels.any() and (step := self._lines.wander(None, chain, log_prior)):
            test(z + step * self._levels, step * weights)
        return z, paths


class RidgeUpdate(Update):
    """Those moves on a panel whose ``other_terms`` are the likelihood."""

    def __init__(self, panel: Any, state: PanelState, weights: Floats) -> None:
        self._ridge = Ridge(weights, level_direction(panel.thetas_of, state.z, weights), weights)

    def move(self, panel: Any, state: PanelState, chain: Chain) -> None:
        """Make them."""
        z, paths = self._ridge.move(panel.thetas_of, panel.other_terms, state.z, state.paths, chain)
        state.z, state.paths[:] = z, paths
