"""Single-move path updates. Given the odd points, the even ones can all move at once."""

import numpy as np
from scipy.special import expit, logit

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.griddy import GridProposal, midpoints
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.linalg.solver import ROOT
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.layout import TERMS, VALUE
from pymc_sv.kernels.targets.target import State


class SingleMovePath(Update):
    """Proposes each point from the Gaussian given its neighbours, or from a grid around that."""

    def __init__(self, target: Target, pseudo: Floats, grid: int | None) -> None:
        n, self._work = target.n, target.new_work()
        self._pseudo, self._grid = pseudo, grid
        self._factor, (self._zeros, self._trial) = (
            np.zeros((target.path.solver.rows, n)),
            np.zeros((2, n)),
        )

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Update every point once."""
        for first in (0, 1):
            self._update(
                target, state, chain, slice(first, None, 2), np.arange(1 - first, target.n, 2)
            )

    def _update(
        self, target: Target, state: State, chain: Chain, points: slice, knots: np.ndarray
    ) -> None:
        trial, rng = self._trial, chain.generator
        target.factorise(self._pseudo, state.z, state.theta, knots, state.h, self._factor)
        target.path.solver.colour(self._factor, self._zeros, trial)
        mean, sd = trial[points].copy(), self._factor[ROOT, points]

        def log_density(standardised: Floats) -> Floats:
            trial[points] = mean + sd * standardised
            target.log_density(trial, state.z, state.theta, VALUE, self._work)
            terms = self._work[TERMS]
            return (terms + np.append(0.0, terms[:-1]))[points]

        old = (state.h[points] - mean) / sd
        if self._grid is None:
            new = rng.standard_normal(old.size)
            correction = (new**2 - old**2) / 2
        else:
            # The logistic map lets a finite grid cover the whole line.
            nodes = logit(midpoints(self._grid))
            proposal = GridProposal(np.array([log_density(x) - _log_logistic(x) for x in nodes]))
            new = logit(proposal.draw(rng))
            correction = np.subtract(
                *(proposal.log_density(expit(x)) + _log_logistic(x) for x in (old, new))
            )
        log_ratio = correction - log_density(old) + log_density(new)
        accepted = (np.log(rng.random(old.size)) < log_ratio) & np.isfinite(log_ratio)
        state.h[points] = np.where(accepted, trial[points], state.h[points])
        chain.report("path_accept", accepted.mean())


def _log_logistic(x: Floats) -> Floats:
    return -np.logaddexp(0, x) - np.logaddexp(0, -x)
