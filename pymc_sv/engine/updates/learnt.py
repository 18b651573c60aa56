"""The joint sampler's surrogate, which is learnt in warm-up."""

import numpy as np

from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.frames import Whitened
from pymc_sv.kernels.density import WITH_SITES
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.layout import SCORE, SITE_ROWS
from pymc_sv.kernels.surrogate import blend_sites

_LIKELIHOOD_ROWS = slice(SCORE, SITE_ROWS)
_SLOPES_EVERY, _NUDGE = 10, 1e-3


class Learnt(Whitened):
    """A whitened frame whose sites are running averages of expansions at the warm-up's draws.

    The likelihood's own parameters, such as nu, a skew or a noise level, change the sites. The
    averaged slopes of that change let the path follow those parameters too.
    """

    def __init__(self, target: Target, laplace: Laplace) -> None:
        super().__init__(target, laplace.sites)
        self._index = np.setdiff1d(laplace.index, target.groups.dynamics)
        self._centre = laplace.z[self._index]
        self._slopes = np.zeros((self._index.size, laplace.sites[_LIKELIHOOD_ROWS].size))
        self._shifted = laplace.sites.copy() if self._index.size else laplace.sites

    def learn(self, target: Target, state: State, sweeps: int) -> None:
        """Blend in the expansion at ``state``; its gradient stays in the work array."""
        nudged = []
        for position in self._index if sweeps % _SLOPES_EVERY == 0 else ():
            z = state.z + _NUDGE * np.eye(state.z.size)[position]
            target.log_density(state.h, z, target.parameters(z), self.work, WITH_SITES)
            nudged.append(self.work[_LIKELIHOOD_ROWS].flatten())
        target.log_density(state.h, state.z, state.theta, self.work, WITH_SITES)
        # Later draws weigh more, so the start is forgotten.
        weight = 3 / (sweeps + 20)
        blend_sites(self.sites, self.work, weight)
        if self._index.size:
            self._centre += weight * (state.z[self._index] - self._centre)
            self._shifted[:] = self.sites
        if nudged and np.isfinite(nudged).all():
            slopes = (nudged - self.work[_LIKELIHOOD_ROWS].ravel()) / _NUDGE
            self._slopes += (slopes - self._slopes) * 2 / (sweeps / _SLOPES_EVERY + 2)
        self.forget()

    def sites_at(self, z: Floats) -> Floats:
        """Return the averaged sites, moved along their slopes to ``z``."""
        if not self._index.size:
            return self.sites
        change = ((z[self._index] - self._centre) @ self._slopes).reshape(SITE_ROWS - SCORE, -1)
        np.add(self.sites[_LIKELIHOOD_ROWS], change, out=self._shifted[_LIKELIHOOD_ROWS])
        return self._shifted
