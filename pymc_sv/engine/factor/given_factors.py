"""The paths' moves under leverage or heavy tails, which need the factors drawn."""

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.columns import ColumnUpdate
from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.series import PanelSweep
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.kernels.targets.layout import MEAN, OBSERVED, RETURN, TAIL


class GivenFactors(Update):
    """Draws the factors, after which the series' own shocks and the factors are a plain panel.

    The factors' law must be that of the state. Their draw is forgotten afterwards.
    """

    def __init__(self, columns: ColumnUpdate, sweep: PanelSweep) -> None:
        self._columns, self._sweep = columns, sweep

    def move(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Draw them, and run the panel's updates."""
        panel, law, series = target.panel, target.law, target.series
        f = law.draw(chain.generator)
        common, floors = state.loadings @ f, law.floors[:, None]
        # The floors' noise is drawn and held too.
        share = floors / (floors + np.exp(target.shock_law(state)[0][:series]))
        common += share * (law.y - state.thetas[:series, MEAN, None] - common)
        common += np.sqrt(floors * (1 - share)) * chain.generator.standard_normal(common.shape)
        panel.data[:series, RETURN] = (law.returns - common) * law.observed
        g = state.paths[series:] + (0.0 if state.scales is None else state.scales[series:])
        growth = self._columns.scale(target, state, chain, (f * np.exp(-g / 2))[:, :-1])
        panel.data[series:, RETURN] = f * np.exp(-growth)[:, None]
        chain.perform(self._sweep, panel, state)
        # Without leverage the series have lambda integrated out.
        if state.scales is not None and panel.mixing is None:
            state.scales = _draw_scales(panel.data, state, chain.generator)


def _draw_scales(data: Floats, state: FactorState, rng: np.random.Generator) -> Floats:
    nu, observed = state.thetas[:, TAIL, None], data[:, OBSERVED]
    squares = observed * (data[:, RETURN] - state.thetas[:, MEAN, None]) ** 2 * np.exp(-state.paths)
    return np.log((nu - 2 + squares) / (2 * rng.standard_gamma((nu + observed) / 2)))
