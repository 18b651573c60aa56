"""The tuning of the proposals for a few coordinates of z."""

import math

import numpy as np

from pymc_sv.engine.adaptation.quadratic import LogDensity, fit_quadratic
from pymc_sv.engine.adaptation.student_fit import fit_student_mixture, single_student
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.moves import proposals
from pymc_sv.kernels.moves.proposals import Funnel
from pymc_sv.kernels.targets.layout import CURVATURE, DRIFT, LOG_PRIOR_ALONE, PHI, SIGMA

# The sweeps before an independence proposal is first fitted to the warm-up.
_FIRST_REFIT = 100


class RandomWalk(proposals.RandomWalk):
    """Symmetric steps, shaped by the density's curvature and scaled by their success."""

    def __init__(self, index: Integers) -> None:
        super().__init__(index)
        self.scale = 2.0 / math.sqrt(index.size)
        self.precision, self.root = np.zeros((2, index.size, index.size))
        self._wanted = 0.3 if index.size == 1 else 0.25
        self._fits = 0
        self._steps: Floats | None = None

    def wants_shape(self, chain: Chain) -> bool:
        """Tell whether :meth:`fit_shape` is due: at once, and then ever less often in tuning."""
        return not self._fits or (chain.tuning and chain.tuned_sweeps >= 20 * self._fits**2)

    def fit_shape(self, log_density: LogDensity, z: Floats) -> None:
        """Blend in the curvature at ``z``; later fits weigh more."""
        _, precision, self._steps = fit_quadratic(log_density, z, self.index, self._steps)
        self._fits += 1
        self.precision += (precision - self.precision) * 2 / (self._fits + 1)
        self.root[:] = np.linalg.cholesky(np.linalg.inv(self.precision))

    def adapt(self, tried: float, passed: float, gain: float) -> None:
        """Widen after successes and narrow after failures."""
        change = min(max(0.3 * gain * (passed - self._wanted * tried), -1.0), 1.0)
        self.scale = min(self.scale * math.exp(change), 30.0)


def find_funnel(target: Target, laplace: Laplace) -> Funnel:
    """Describe the funnel between mu and phi, which no fixed proposal could fill.

    It applies if exactly one coordinate moves mu, and moves neither phi nor sigma.
    """
    z, nudge = laplace.z, 1e-3
    if not (z.size and abs(laplace.theta[PHI]) < 1):
        return Funnel()
    ups, downs = (
        np.array([target.parameters(x) for x in z + step * np.eye(z.size)])
        for step in (nudge, -nudge)
    )
    rises = np.subtract(*(x[:, DRIFT] / (1 - x[:, PHI]) for x in (ups, downs)))
    positions = np.intersect1d(np.flatnonzero(abs(rises) > 1e-9), target.groups.dynamics)
    if positions.size != 1:
        return Funnel()
    up, down = ups[position := positions[0]], downs[position]
    bend = (2 * laplace.theta - up - down)[LOG_PRIOR_ALONE] / (rises[position] / 2) ** 2
    found = {
        "noise": 1 / np.maximum(laplace.pseudo[CURVATURE], 0).sum(),
        "prior_precision": max(bend, 0.0),
    }
    for name, column, link in (("atanh_phi", PHI, np.arctanh), ("log_sigma", SIGMA, np.log)):
        slopes = (link(ups[:, column]) - link(downs[:, column])) / (2 * nudge)
        found[name] = np.append(slopes, link(laplace.theta[column]) - slopes @ z)
    is_apart = np.allclose(up[[PHI, SIGMA]], down[[PHI, SIGMA]], 1e-12, 0)
    if not (is_apart and np.isfinite(np.hstack(list(found.values()))).all()):
        return Funnel()
    return Funnel(position=position, anchor=z[position], n=target.n, **found)


class Independence(proposals.Independence):
    """A Student-t mixture: first the Laplace approximation, then a fit to the warm-up."""

    def __init__(self, laplace: Laplace, funnel: Funnel | None = None) -> None:
        super().__init__(laplace.index)
        self.funnel, self._symmetry = funnel or Funnel(), laplace.symmetry
        self._is_level, self._due = self.index == self.funnel.position, _FIRST_REFIT
        scaling = np.where(self._is_level, self.funnel.spread(laplace.z), 1.0)
        self._guess = laplace.covariance / np.outer(scaling, scaling)
        self.mixture = single_student(laplace.z[self.index] * ~self._is_level, 1.3 * self._guess)

    def refit_if_due(self, chain: Chain) -> None:
        """Refit each time the warm-up has grown fourfold."""
        if chain.tuned_sweeps >= self._due:
            self.refit(chain)
            self._due *= 4

    def refit(self, chain: Chain) -> None:
        """Fit to the warm-up draws, less the earliest tenth."""
        if chain.tuned_sweeps < _FIRST_REFIT:
            return
        history = self._symmetry.folded(np.concatenate(chain.history)[chain.tuned_sweeps // 10 :])
        draws = history[:, self.index]
        if self._is_level.any():
            scales = np.array(list(map(self.funnel.spread, history)))
            levels = draws[:, self._is_level.argmax()]
            self.funnel.anchor = np.average(levels, weights=scales**-2)
            levels[:] = (levels - self.funnel.anchor) / scales
        self.mixture = fit_student_mixture(draws, self._guess)
