"""The tuning of the factor model's sweep over its rows of loadings."""

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.engine.panel.adaptation import EachSeries
from pymc_sv.kernels.moves.loadings import EachRow
from pymc_sv.kernels.targets.factors import FactorState

_WANTED_RATE = 0.6


class RowUpdate(EachRow):
    """Brings the factors' law up to date for the sweep, and tunes each row's stride."""

    def __init__(self, target: FactorTarget, series: EachSeries | None) -> None:
        self.series, (count, size) = series, target.free.shape
        self.strides, self.accepted = np.ones(count), np.full(count, _WANTED_RATE)
        self.views, self.system, self.old = (
            np.zeros((2, 2, target.n)),
            np.zeros((size + 1, size)),
            np.zeros(size),
        )

    def move(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Run the sweep."""
        self.log_variances = np.ascontiguousarray(target.rebuild(state))
        self.prior_precisions, self.prior_pulls, self.is_free = target.normal_prior(state.w)
        super().move(target, state, chain)

    def adapt(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Learn from the last sweep."""
        change = np.exp(chain.gain() * (self.accepted - _WANTED_RATE))
        self.strides[:] = np.clip(self.strides * change, 1e-4, 1.0)
        if self.series:
            # The series' data are those of the last sweep, which only shapes proposals.
            self.series.adapt(target.panel, state, chain)
