"""The factor model's sweep over its series and its factors, one at a time."""

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.factor.target import FactorState, FactorTarget
from pymc_sv.engine.panel.updates import LaneUpdate
from pymc_sv.kernels import factors, lanes
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.lane_laws import MEAN, RETURN
from pymc_sv.kernels.layout import OBSERVED
from pymc_sv.kernels.variates import accepts, uniform

_WANTED_RATE = 0.6
# Below this share of a factor's own precision, the series say nothing of it that rounding keeps.
_SILENT = 1e-12


class RowUpdate(Update):
    """Moves each series' loadings, path and parameters given the others; then each factor's."""

    def __init__(self, lane_update: LaneUpdate, series: int) -> None:
        self._lanes, self._strides = lane_update, np.ones(series)

    def __call__(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Run the sweep."""
        panel, sites, tally = target.panel, self._lanes.sites, self._lanes.tally
        assert panel.noise is not None
        noise, law, loadings = panel.noise, target.law, state.loadings

        def run(thetas: Floats, weight: float) -> None:
            def sweep(i: int) -> float:
                own = state.h[i], panel.data[i], sites[i], thetas[i], 0, weight, tally[i]
                lanes.sweep_lane(chain.stream, *own, panel.room, None, noise[i])
                return thetas[i, int(tally[i, lanes.CHOSEN]), MEAN]

            self._prior, self._accepted = target.log_prior(state.w, loadings), 0
            for i, normal_prior in enumerate(target.normal_prior(state.w)):
                law.add(i, loadings[i], thetas[i, 0, MEAN], state.h[i], -1.0)
                law.decompose()
                view = self._move_row(target, state, chain, i, normal_prior)
                panel.data[i, RETURN], noise[i] = view[factors.ERROR], view[factors.VARIANCE]
                law.add(i, loadings[i], sweep(i), state.h[i], 1.0)
            for j in range(target.factors):
                self._view_factor(target, j)
                sweep(target.series + j)
                np.exp(-state.h[target.series + j], out=law.precisions[j])

        target.rebuild(state)
        self._lanes.sweep(panel, state, chain, run)
        chain.report("loadings_accept", self._accepted / target.series)

    def _move_row(
        self, target: FactorTarget, state: FactorState, chain: Chain, i: int, prior: Floats
    ) -> Floats:
        """Test new loadings for a series, and return its view under those that it ends with."""
        law, row = target.law, state.loadings[i]
        old, new, stride = row.copy(), np.empty(row.size), self._strides[i]
        # A rare short step frees a row that is far from where the scoring step expects it.
        if uniform(chain.stream) < 0.05:
            stride *= uniform(chain.stream) ** 4
        series = old, law.y[i], law.observed[i], state.theta[i, MEAN], state.h[i]
        ratio = factors.propose_row(
            chain.stream, law.root, law.centre, *series, prior, stride, law.gains, law.views, new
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
        view, unit = law.views[0], np.eye(target.factors)[j]
        factors.predict(law.root, law.centre, unit, law.y[0], law.gains, view)
        precision = 1 / view[factors.VARIANCE] - law.precisions[j]
        informs = precision > _SILENT * law.precisions[j]
        assert panel.noise is not None
        panel.noise[lane] = np.where(informs, 1 / precision, 1.0)
        panel.data[lane, RETURN] = law.centre[j] / view[factors.VARIANCE] * panel.noise[lane]
        panel.data[lane, OBSERVED] = informs
