"""The joint sampler's surrogate, which is learnt in warm-up."""

import numpy as np
from scipy.special import exprel

from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.frames import Whitened
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.density import WITH_SITES
from pymc_sv.kernels.targets.layout import SCORE, SITE_ROWS
from pymc_sv.kernels.targets.surrogate import blend_sites

_LIKELIHOOD_ROWS = slice(SCORE, SITE_ROWS)
_SLOPES_EVERY, _NUDGE, _MOST_BEND = 10, 1e-3, 2.0


class Learnt(Whitened):
    """A whitened frame whose sites are running averages of expansions at the warm-up's draws.

    The likelihood's own parameters, such as nu, a skew or a noise level, change the sites. The
    averaged slopes of that change let the path follow those parameters too. The change goes
    with exp(bend z), since a tail's effect, say, dies out towards the normal limit.
    """

    def __init__(self, target: Target, laplace: Laplace) -> None:
        super().__init__(target, laplace.sites)
        self.sloped = np.setdiff1d(laplace.index, target.groups.dynamics)
        self.centre = laplace.z[self.sloped]
        self.slopes = np.zeros((self.sloped.size, laplace.sites[_LIKELIHOOD_ROWS].size))
        self.bends, self._products = np.zeros(self.sloped.size), np.zeros((2, self.sloped.size))
        self._seen = self._slopes_due = 0
        self._shifted = laplace.sites.copy() if self.sloped.size else laplace.sites

    def learn(self, target: Target, state: State, sweeps: int) -> None:
        """Blend in the expansion at ``state``; its gradient stays in the work array."""
        nudged = []
        for position in self.sloped if sweeps >= self._slopes_due else ():
            for nudge in (_NUDGE, -_NUDGE):
                z = state.z + nudge * np.eye(state.z.size)[position]
                target.log_density(state.h, z, target.parameters(z), self.work, WITH_SITES)
                nudged.append(self.work[_LIKELIHOOD_ROWS].flatten())
        target.log_density(state.h, state.z, state.theta, self.work, WITH_SITES)
        # Later draws weigh more, so the start is forgotten.
        weight, self._seen = 3 * max(sweeps - self._seen, 1) / (sweeps + 20), sweeps
        blend_sites(self.sites, self.work, weight)
        if self.sloped.size:
            self.centre += weight * np.clip(self._distance(state.z), -5, 5)
            self._shifted[:] = self.sites
        if nudged:
            self._slopes_due = sweeps + _SLOPES_EVERY
        if nudged and np.isfinite(nudged).all():
            changes = np.array(nudged) - self.work[_LIKELIHOOD_ROWS].ravel()
            self._learn_slopes(changes[::2], changes[1::2], state.z, sweeps // _SLOPES_EVERY)
        self.forget()

    def _learn_slopes(self, up: Floats, down: Floats, z: Floats, count: int) -> None:
        slopes, weight = (up - down) / (2 * _NUDGE), 2 / (count + 2)
        products = [(x * slopes)[:, : self.sites.shape[1]].sum(axis=1) for x in (up + down, slopes)]
        self._products += weight * (products - self._products)
        bends = self._products[0] / _NUDGE**2 / np.maximum(self._products[1], 1e-300)
        self.bends[:] = np.clip(bends, -_MOST_BEND, _MOST_BEND)
        growth = np.exp(np.clip(self.bends * (z[self.sloped] - self.centre), -3, 3))
        self.slopes += weight * (slopes / growth[:, None] - self.slopes)

    def _distance(self, z: Floats) -> Floats:
        gap = z[self.sloped] - self.centre
        return gap * exprel(self.bends * gap)

    def sites_at(self, z: Floats) -> Floats:
        """Return the averaged sites, moved along their slopes to ``z``."""
        if not self.sloped.size:
            return self.sites
        change = (self._distance(z) @ self.slopes).reshape(SITE_ROWS - SCORE, -1)
        np.add(self.sites[_LIKELIHOOD_ROWS], change, out=self._shifted[_LIKELIHOOD_ROWS])
        return self._shifted
