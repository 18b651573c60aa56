"""The joint sampler's Gaussian approximation and step size, which are learnt in warm-up."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from pymc_sv.engine.adaptation.parameters import IndependenceUpdate, WalkUpdate
from pymc_sv.engine.adaptation.proposals import Independence, find_funnel
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.leapfrog import LeapfrogUpdate
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.engine.univariate.target import NO_KNOTS, Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.given_shocks import GivenShocks
from pymc_sv.kernels.moves.hamiltonian import Hamiltonian
from pymc_sv.kernels.moves.parametrisations import Whitened
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    POINT,
    PSEUDO_ROWS,
    SCORE,
    SHOCK_SLOPE,
    WITH_CURVATURE,
)
from pymc_sv.kernels.targets.square_root import SquareRoot
from pymc_sv.kernels.targets.target import State

_SLOPES_EVERY, _NUDGE, _MOST_BEND = 10, 1e-3, 2.0
# Longer paths are accepted in blocks, so that the leapfrog count does not grow with n.
_BLOCK_LENGTH = 6000
# A variance's root is learnt from as if it were at least this share of its average.
_LEAST_ROOT = 0.5


class Learnt(Whitened):
    """Its pseudo-observations, and their slopes, are running averages at the warm-up's draws."""

    def __init__(self, target: Target, laplace: Laplace) -> None:
        super().__init__(target, laplace.pseudo, laplace)
        self.sloped = np.setdiff1d(laplace.index, target.groups.dynamics)
        self.centre, self.bends = laplace.z[self.sloped], np.zeros(self.sloped.size)
        self.slopes = np.zeros((self.sloped.size, *laplace.pseudo.shape))
        self.shifted = laplace.pseudo.copy() if self.sloped.size else laplace.pseudo
        self._products = np.zeros((2, self.sloped.size))
        self._seen = self._slopes_due = self._slopes_seen = 0

    def _expand(self, target: Target, h: Floats, z: Floats, theta: Floats) -> Floats:
        target.log_density(h, z, theta, WITH_CURVATURE, self.work)
        if isinstance(target.path, SquareRoot):
            # Slopes grow as 1 / h. At a zero return h may visit zero, and the curvature of that
            # one draw would hold it there for the rest of the warm-up.
            share = np.fmin(np.abs(h / (_LEAST_ROOT * self.pseudo[POINT])), 1.0)
            self.work[[SCORE, SHOCK_SLOPE]] *= share
            self.work[CURVATURE] *= share**2
        return self.work[:PSEUDO_ROWS]

    def learn(self, target: Target, state: State, sweeps: int) -> None:
        """Blend in the expansion at ``state``."""
        nudged = []
        for position in self.sloped if sweeps >= self._slopes_due else ():
            for nudge in (_NUDGE, -_NUDGE):
                z = state.z + nudge * np.eye(state.z.size)[position]
                nudged.append(self._expand(target, state.h, z, target.parameters(z)).copy())
        present = self._expand(target, state.h, state.z, state.theta)
        # Later draws weigh more, so the start is forgotten.
        weight, self._seen = 3 * max(sweeps - self._seen, 1) / (sweeps + 20), sweeps
        if nudged and np.isfinite(changes := np.array(nudged) - present).all():
            self._learn_slopes(changes[::2], changes[1::2], state.z)
            self._slopes_due = sweeps + _SLOPES_EVERY
        self.blend(present, weight)
        if self.sloped.size:
            gap = state.z[self.sloped] - self.centre
            self.centre += weight * np.clip(gap * exprel(self.bends * gap), -5, 5)

    def _learn_slopes(self, up: Floats, down: Floats, z: Floats) -> None:
        slopes, weight = (up - down) / (2 * _NUDGE), 2 / (self._slopes_seen + 2)
        products = [(x[:, SCORE] * slopes[:, SCORE]).sum(axis=1) for x in (up + down, slopes)]
        self._products += weight * (products - self._products)
        bends = self._products[0] / _NUDGE**2 / np.maximum(self._products[1], 1e-300)
        self.bends[:] = np.clip(bends, -_MOST_BEND, _MOST_BEND)
        growth = np.exp(np.clip(self.bends * (z[self.sloped] - self.centre), -3, 3))
        self.slopes += weight * (slopes / growth[:, None, None] - self.slopes)
        self._slopes_seen += 1


class HamiltonianPath(Hamiltonian):
    """The Hamiltonian move, which teaches its parametrisation while tuning."""

    whitened: Learnt

    def __init__(self, target: Target, laplace: Laplace) -> None:
        blocks = math.ceil(target.size / _BLOCK_LENGTH) if target.has_knots else 1
        super().__init__(Learnt(target, laplace), blocks)

    def adapt(self, target: Target, state: State, chain: Chain) -> None:
        """Learn the approximation and the roughness."""
        if chain.tuning:
            self.whitened.learn(target, state, chain.tuned_sweeps)
        if count := self.trajectories:
            weight = min(5 * count / (chain.tuned_sweeps + 10), 1.0)
            self.roughness += (self.seen_roughness / count - self.roughness) * weight
            self.seen_roughness = self.trajectories = 0


def joint_updates(target: Target, laplace: Laplace) -> list[Update]:
    """Return the joint sampler's move of the path, and then that of any parameters."""
    # The slope in z is that under fixed pseudo-observations.
    path = HamiltonianPath(
        target, replace(laplace, index=NO_KNOTS) if target.has_slopes else laplace
    )
    if not laplace.index.size:
        return [path]
    path.hands_over = True
    if target.has_slopes:
        return [path, LeapfrogUpdate(path.whitened, laplace)]
    proposal = Independence(laplace, find_funnel(target, laplace))
    updates = [path, IndependenceUpdate(path.whitened, proposal, laplace, "parameter_accept")]
    if isinstance(target.path, SquareRoot):
        updates.append(WalkUpdate(GivenShocks(target.size), laplace.index, laplace, None, 1))
    return updates
