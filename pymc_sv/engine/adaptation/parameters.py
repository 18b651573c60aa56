"""The tuning of the parameters' Metropolis moves."""

import math
from typing import Any

import numpy as np

from pymc_sv.engine.adaptation.proposals import Independence, RandomWalk
from pymc_sv.engine.adaptation.relaxation import Relaxation
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.moves.metropolis import Metropolis, SignFlip, SignSymmetry
from pymc_sv.kernels.moves.parametrisations import Centred, Parametrisation
from pymc_sv.kernels.moves.update import STATISTICS, Update
from pymc_sv.kernels.targets.layout import LOG_PRIOR
from pymc_sv.kernels.targets.target import Posterior, State

# Random-walk moves per coordinate, where there is nothing better.
_WALKS_PER_COORDINATE = 2
# The share of sweeps with such moves, beside a relaxed proposal that does well.
_SELDOM = 0.02
# The joint sampler makes enough moves to leave the parameters in place this seldom.
_STAY_CHANCE, _MOST_MOVES = 0.11, 12


class WalkUpdate(Metropolis):
    """Random-walk moves of ``z[index]``. ``like`` lends the sizes of z and theta."""

    walk: RandomWalk

    def __init__(
        self,
        parametrisation: Parametrisation,
        index: Integers,
        like: State | Laplace,
        statistic: str | None,
        moves: int | None = None,
    ) -> None:
        self.parametrisation, self.walk, self.walk_share = parametrisation, RandomWalk(index), 1.0
        self.walk_moves = moves or _WALKS_PER_COORDINATE * index.size
        self.symmetry, self.statistic = SignSymmetry(index=index[:0]), STATISTICS.index(statistic)
        self.z, self.theta = np.zeros(like.z.size), np.zeros(like.theta.size)
        self.counts, self.main_rate = np.zeros((2, 2)), 0.7

    def adapt(self, target: Posterior, state: State, chain: Chain) -> None:
        """Fit the walk's shape when that is due, and follow the rates of acceptance."""
        if self.walk.wants_shape(chain):
            self._fit_shape(target, state)
        (tried, passed), (walked, arrived) = self.counts.tolist()
        self.counts[:], gain = 0.0, chain.gain()
        self.walk.adapt(walked, arrived, gain)
        if tried:
            self.main_rate += (1 - (1 - 0.1 * gain) ** tried) * (passed / tried - self.main_rate)
        if chain.tuning:
            self._balance(chain)

    def _fit_shape(self, target: Posterior, state: State) -> None:
        def log_density(z: Floats) -> float:
            target.fill_theta(z := z.copy(), self.theta)
            if not self.theta[LOG_PRIOR] > -math.inf:
                return -math.inf
            return self.parametrisation.evaluate(target, state, z, self.theta)

        self.parametrisation.hold(target, state)
        self.walk.fit_shape(log_density, self.symmetry.folded(state.z))
        self.parametrisation.release(target, state)

    def _balance(self, chain: Chain) -> None:
        """Divide the moves between the main proposal and the walk."""


class RelaxedUpdate(WalkUpdate):
    """One over-relaxed move of the path's parameters."""

    main: Relaxation

    def __init__(
        self, parametrisation: Parametrisation, main: Relaxation, laplace: Laplace, statistic: str
    ) -> None:
        super().__init__(parametrisation, main.index, laplace, statistic)
        self.main, self.main_moves, self.walk_share = main, 1, _SELDOM
        self.symmetry = laplace.symmetry

    def _fit_shape(self, target: Posterior, state: State) -> None:
        super()._fit_shape(target, state)
        self.main.orient(self.walk.precision)

    def _balance(self, chain: Chain) -> None:
        self.walk_share = _SELDOM if self.main_rate > 0.5 else 1.0


class IndependenceUpdate(WalkUpdate):
    """Independence moves, whose number is tuned to their acceptance rate."""

    main: Independence

    def __init__(
        self, parametrisation: Parametrisation, main: Independence, laplace: Laplace, statistic: str
    ) -> None:
        super().__init__(parametrisation, main.index, laplace, statistic, moves=1)
        self.main, self.main_moves, self.symmetry = main, 2, laplace.symmetry

    def _balance(self, chain: Chain) -> None:
        self.main.refit_if_due(chain)
        rate = min(max(self.main_rate, 0.01), 0.99)
        moves = min(max(round(math.log(_STAY_CHANCE) / math.log1p(-rate)), 2), _MOST_MOVES)
        walks = moves * min(max(0.9 - 2.5 * rate, 0.05, 0.3 * chain.gain()), 0.8)
        self.main_moves, self.walk_moves = max(round(moves - walks), 1), math.ceil(walks)
        self.walk_share = walks / self.walk_moves

    def freeze(self, chain: Any) -> None:
        """Fit the proposal to the whole warm-up."""
        self.main.refit(chain)


def sign_flips(laplace: Laplace) -> list[Update]:
    """Return the update that changes sides, if there is a sign symmetry."""
    if not laplace.symmetry.index.size:
        return []
    candidate = {"z": laplace.z.copy(), "theta": laplace.theta.copy()}
    held = Centred(laplace.path.size)
    return [SignFlip(parametrisation=held, symmetry=laplace.symmetry, **candidate)]
