"""The tuning of a panel's moves, for all series at once."""

import math
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.panel.target import Panel
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves import candidates, series
from pymc_sv.kernels.moves.hamiltonian import FIRST_ROUGHNESS, Hamiltonian
from pymc_sv.kernels.moves.local_laplace import LEVEL, LocalLaplace
from pymc_sv.kernels.moves.metropolis import Metropolis
from pymc_sv.kernels.moves.parametrisations import Whitened
from pymc_sv.kernels.moves.series import PanelWhitening
from pymc_sv.kernels.targets.layout import POINT
from pymc_sv.kernels.targets.panel import PanelState

_STAY_CHANCE, _MOST_MOVES = 0.12, 8
# A series whose independence moves pass this often takes a random-walk move only now and then.
_SOUND_RATE, _WALK_SHARE = 0.5, 0.2
# The least and the greatest share of a series' sweeps that are cautious: its path is tested in
# blocks, and its candidates lie near the present point. The worse the others do, the more.
_CAUTIOUS_SHARES = 0.04, 0.8
# Below this rate the whitened path pins the parameters, so it is drawn again between their moves.
_POOR_RATE = 0.25
# The quadratic approximation is learnt afresh once in so many sweeps.
_LEARN_EVERY = 8
# The Laplace approximation counts as so many draws. Far draws of a chain's start count as nearer.
_PRIOR_DRAWS, _FARTHEST = 40, 6.0
# The t's scale matrix over the draws' covariance; its own covariance is then a third larger.
_SHRINKAGE = 0.8


class Candidates(candidates.Candidates):
    """Candidates whose Student-t follows the warm-up's moments.

    The Laplace approximation knows a series' parameters given its whitened path and the other
    series. Their draws scatter more widely than that, and are skewed.
    """

    def __init__(self, laplace: LocalLaplace) -> None:
        self.laplace, (count, size), most = laplace, laplace.centres.shape, _MOST_MOVES + 2
        self.walk_scales, self.moves = np.full(count, 0.7), np.full(count, 2)
        self.is_cautious, self.z = np.zeros(count, np.int64), laplace.z.copy()
        self.points, self.log_proposals = np.zeros((count, most, size)), np.zeros((count, most))
        self.thetas = np.zeros((count, most, laplace.thetas.shape[1]))
        self.noise, self.origin = np.zeros((2, size))
        self._mean = np.zeros((count, size))
        self._covariance = np.tile(np.eye(size) / _SHRINKAGE, (count, 1, 1))
        self.refit()

    def learn(self, panel: Panel, z: Floats, sweeps: int) -> None:
        """Take in a draw. Later ones weigh more."""
        self.laplace.convert(panel, z, v := np.empty(self._mean.shape), True)
        weight = 2 / (sweeps + 2 * _PRIOR_DRAWS)
        gap = np.nan_to_num(v - self._mean).clip(-_FARTHEST, _FARTHEST)
        self._mean += weight * gap
        self._covariance += weight * (gap[:, None] * gap[..., None] - self._covariance)

    def refit(self) -> None:
        """Adopt the moments seen so far."""
        # No narrower than half the approximation, or a series that has stuck would stay so.
        values, vectors = np.linalg.eigh(_SHRINKAGE * self._covariance)
        sds, self.centres = np.sqrt(np.maximum(values, 0.25))[:, None], self._mean.copy()
        self.roots = np.ascontiguousarray((vectors * sds).swapaxes(1, 2))
        self.inverses = np.ascontiguousarray(vectors / sds)


class EachSeries(series.EachSeries):
    """The series' moves, each with its own roughness, walk and number of candidates.

    Attributes
    ----------
    stay_chance : float
        How seldom a series' parameters may stay put in a sweep.
    """

    candidates: Candidates

    def __init__(self, panel: Panel, whitening: PanelWhitening, laplace: LocalLaplace) -> None:
        self.whitening, self.candidates, one = whitening, Candidates(laplace), panel.one
        whitened = Whitened(panel.series, whitening.pseudo[0].copy(), one)
        self.path = Hamiltonian(whitened, 1)
        self.path.hands_over = True
        self.metropolis = Metropolis(
            parametrisation=whitened, z=one.z.copy(), theta=one.theta.copy()
        )
        self.rows, self.roughness = np.arange(panel.count), np.full(panel.count, FIRST_ROUGHNESS)
        self.seen_roughness, self.rates = np.zeros((2, panel.count))
        self.stay_chance, self._main_rates = _STAY_CHANCE, np.full(panel.count, 0.6)
        self._balance()

    def _balance(self) -> None:
        offer, rates = self.candidates, self._main_rates
        offer.cautious_shares = np.clip(1.0 - 2.5 * rates, *_CAUTIOUS_SHARES)
        offer.walk_shares = np.where(rates > _SOUND_RATE, _WALK_SHARE, 1.0)
        self.rounds = np.where(rates < _POOR_RATE, _MOST_MOVES // 2, 1)

    def adapt(self, panel: Panel, state: PanelState, chain: Chain) -> None:
        """Learn from the last sweep."""
        sweeps, offer = chain.tuned_sweeps, self.candidates
        self.learning = weight = 3 / (sweeps + 20) * chain.tuning
        if not sweeps:
            return
        self.roughness += np.nan_to_num(self.seen_roughness - self.roughness) * min(
            1.7 * weight, 0.5
        )
        if not panel.local.size:
            return
        near, gain = offer.is_cautious > 0, chain.gain()
        offer.walk_scales *= np.exp(gain * (self.rates - 0.3) * near)
        self._main_rates += 0.1 * gain * (self.rates - self._main_rates) * ~near
        moves = math.log(self.stay_chance) / np.log1p(-self._main_rates.clip(0.01, 0.99))
        offer.moves[:] = moves.round().clip(2, _MOST_MOVES)
        self._balance()
        offer.learn(panel, state.z, sweeps)
        if sweeps % _LEARN_EVERY == 0 or sweeps < 2 * _LEARN_EVERY:
            laplace: Any = offer.laplace
            weight, laplace.is_fitted = 2.5 / (sweeps / _LEARN_EVERY + 5), False
            laplace.quadratic.learn(panel, self.whitening, state.paths, state.thetas, weight)
            laplace.reference += weight * (state.z[panel.local] - laplace.reference)
            offer.refit()

    def shift_levels(self, rows: slice, change: float) -> None:
        """Move all that was learnt of some series' likelihoods to higher log variances."""
        laplace: Any = self.candidates.laplace
        self.whitening.pseudo[rows, POINT] += change
        laplace.quadratic.point[rows, LEVEL] += change / laplace.quadratic.steps[rows, LEVEL]
        laplace.is_fitted = False

    def freeze(self, chain: Any) -> None:
        """Stop learning the pseudo-observations."""
        self.learning = 0.0
