"""The factor model's sweep over its series and its factors, one at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.factor.target import FactorState, FactorTarget
from pymc_sv.engine.panel.updates import LaneUpdate
from pymc_sv.kernels import lanes
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.lane_laws import MEAN, RETURN
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.targets import factors
from pymc_sv.kernels.targets.layout import OBSERVED

_WANTED_RATE = 0.6


class RowUpdate(Update):
    """Moves each series' loadings given the other series.

    With a ``lane_update`` its path and parameters move so too, and then each factor's.
    """

    def __init__(self, lane_update: LaneUpdate | None, series: int) -> None:
        self._lanes, self._strides = lane_update, np.ones(series)

    def __call__(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Run the sweep."""
        panel, law, loadings = target.panel, target.law, state.loadings
        h, noise = target.rebuild(state), cast(Floats, panel.noise)

        def run(move_lane: Callable[[int], float] | None) -> None:
            self._prior, self._accepted = target.log_prior(state.w, loadings), 0
            for i, normal_prior in enumerate(target.normal_prior(state.w)):
                law.add(i, loadings[i], mean := state.theta[i, MEAN], h[i], -1.0)
                law.decompose()
                view = self._move_row(target, state, chain, i, normal_prior, h[i])
                if move_lane:
                    panel.data[i, RETURN], noise[i] = view[factors.ERROR], view[factors.VARIANCE]
                    mean = move_lane(i)
                law.add(i, loadings[i], mean, h[i], 1.0)
            for j in range(target.factors) if move_lane else ():
                self._view_factor(target, j)
                cast(Callable[[int], float], move_lane)(target.series + j)
                np.exp(-h[target.series + j], out=law.precisions[j])

        if self._lanes is None:
            run(None)
        else:
            move = partial(self._move_lane, target, state, chain)
            self._lanes.sweep(panel, state, chain, lambda *offer: run(partial(move, *offer)))
        chain.report("loadings_accept", self._accepted / target.series)

    def _move_lane(
        self, target: Any, state: FactorState, chain: Chain, thetas: Floats, weight: float, i: int
    ) -> float:
        """Sweep a lane, and return the mean that it ends with."""
        assert self._lanes is not None
        panel, tally = target.panel, self._lanes.tally[i]
        own = state.h[i], panel.data[i], self._lanes.sites[i], thetas[i], 0, weight, tally
        lanes.sweep_lane(chain.stream, *own, panel.room, None, panel.noise[i])
        return thetas[i, int(tally[lanes.CHOSEN]), MEAN]

    def _move_row(
        self,
        target: FactorTarget,
        state: FactorState,
        chain: Chain,
        i: int,
        prior: Floats,
        h: Floats,
    ) -> Floats:
        """Test new loadings for a series, and return its view under those that it ends with."""
        law, row = target.law, state.loadings[i]
        old, new, stride = row.copy(), np.empty(row.size), self._strides[i]
        # A rare short step frees a row that is far from where the scoring step expects it.
        if uniform(chain.stream) < 0.05:
            stride *= uniform(chain.stream) ** 4
        series = old, law.series(i, state.theta[i, MEAN], h)
        ratio = factors.propose_row(
            chain.stream, law.rank, law.root, law.centre, *series, prior, stride, law.views, new
        )
        row[:] = new
        log_prior = target.log_prior(state.w, state.loadings)
        if accepted := accepts(chain.stream, ratio + log_prior - self._prior):
            self._prior, self._accepted = log_prior, self._accepted + 1
        else:
            row[:] = old
        if chain.tuning:
            change = np.exp(chain.gain() * (accepted - _WANTED_RATE))
            self._strides[i] = min(max(self._strides[i] * change, 1e-4), 1.0)
        return law.views[int(accepted)]

    def _view_factor(self, target: FactorTarget, j: int) -> None:
        law, panel, lane = target.law, target.panel, target.series + j
        law.decompose()
        out = panel.data[lane, RETURN], panel.data[lane, OBSERVED], cast(Floats, panel.noise)[lane]
        factors.view_factor(law.rank, law.root, law.centre, law.precisions, j, out)
