"""The tuning of the factor model's sweep over its rows of loadings."""

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.engine.panel.adaptation import EachSeries
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.moves.loadings import EachRow
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.kernels.targets.layout import POINT

# A stride above one over-relaxes, which offsets the pull of the other rows.
_WANTED_RATE, _LONGEST_STRIDE = 0.6, 1.4
# Where two series nearly are a factor, the data tell little but the sum of their own variances.
# Either may then own a turbulent spell, and they trade it slowly. So a pair whose variances' errors
# would correlate this strongly moves up to so many more times in each sweep, within a budget of
# path points that keeps long series fast.
_CONFOUNDED, _MOST_REPEATS, _BUDGET = 0.3, 6, 12_000
# Each must have this share of what the other series leave unexplained in it.
_LEAST_SHARE = 0.15


def confounded(loadings: Floats, variances: Floats) -> Integers:
    """Return the most confounded pair of series, if any, given their and the factors' variances."""
    own, common = np.split(variances, [len(loadings)])
    covariance = (loadings * common) @ loadings.T + np.diag(own)
    covariance += np.diag(1e-9 * np.diag(covariance))
    shares = np.linalg.inv(covariance) * np.sqrt(np.outer(own, own))
    alone = np.where(np.diag(shares) > _LEAST_SHARE, np.diag(shares), np.inf)
    overlap = np.triu(shares**2 / np.outer(alone, alone), 1)
    return np.argwhere((overlap == overlap.max()) & (overlap > _CONFOUNDED))[:1].ravel()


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
        for _ in range(min(_BUDGET // (2 * target.n) - 1, _MOST_REPEATS) * bool(self.rows.size)):
            super().move(target, state, chain)

    def adapt(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Learn from the last sweep."""
        change = np.exp(chain.gain() * (self.accepted - _WANTED_RATE))
        self.strides[:] = np.clip(self.strides * change, 1e-4, _LONGEST_STRIDE)
        if self.series:
            # The series' data are those of the last sweep, which only shapes proposals.
            self.series.adapt(target.panel, state, chain)
            if chain.tuned_sweeps >= self._due:
                usual, self._due = np.exp(self.series.whitening.pseudo[:, POINT]), 2 * self._due
                self._confounded = confounded(state.loadings, usual.mean(axis=1))
