"""The tuning of the factor model's sweep over its rows of loadings."""

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.engine.panel.adaptation import EachSeries
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.moves.loadings import EachRow
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.kernels.targets.layout import POINT

_WANTED_RATE = 0.6
# Where two series nearly are a factor, the data tell little but the sum of their own variances.
# Either may then own a turbulent spell, and they trade it slowly. So a pair whose variances' errors
# would correlate this strongly moves so many more times in each sweep.
_CONFOUNDED, _REPEATS, _MOST_REPEATED = 0.3, 6, 4


def confounded(loadings: Floats, variances: Floats) -> Integers:
    """Return the series of the most confounded pairs, given theirs and the factors' variances."""
    own, common = np.split(variances, [len(loadings)])
    precision = np.linalg.inv((loadings * common) @ loadings.T + np.diag(own))
    overlap = precision**2 / np.outer(np.diag(precision), np.diag(precision)) - np.eye(len(own))
    strongest = np.argsort(-overlap.max(axis=1))[:_MOST_REPEATED]
    return np.sort(strongest[overlap.max(axis=1)[strongest] > _CONFOUNDED])


class RowUpdate(EachRow):
    """Brings the factors' law up to date for the sweep, and tunes each row's stride."""

    def __init__(self, target: FactorTarget, series: EachSeries | None) -> None:
        self.series, (count, size) = series, target.free.shape
        self._confounded, self._due = np.arange(0), 20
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
        self.rows = np.arange(len(state.paths))
        super().move(target, state, chain)
        self.rows = self._confounded
        for _ in range(_REPEATS * bool(self.rows.size)):
            super().move(target, state, chain)

    def adapt(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Learn from the last sweep."""
        change = np.exp(chain.gain() * (self.accepted - _WANTED_RATE))
        self.strides[:] = np.clip(self.strides * change, 1e-4, 1.0)
        if self.series:
            # The series' data are those of the last sweep, which only shapes proposals.
            self.series.adapt(target.panel, state, chain)
            if chain.tuned_sweeps >= self._due:
                usual, self._due = np.exp(self.series.whitening.pseudo[:, POINT]), 2 * self._due
                self._confounded = confounded(
                    state.loadings,
                    usual.mean(axis=1) + np.append(target.law.floors, np.zeros(target.factors)),
                )
