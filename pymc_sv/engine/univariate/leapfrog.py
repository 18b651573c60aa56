"""Hamiltonian proposals for many parameters, with the whitened path held.

Independence proposals pass too seldom beyond a handful of coordinates. This one follows the
slope of the whitened density, through the band's factorisation. The test is Metropolis's own.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.start import Laplace, disperse, is_noiseless
from pymc_sv.engine.univariate.target import NO_KNOTS, Target
from pymc_sv.kernels.jit import Floats, Stream
from pymc_sv.kernels.moves.metropolis import Metropolis, SignSymmetry
from pymc_sv.kernels.moves.mode import ModeFinder
from pymc_sv.kernels.moves.parametrisations import Whitened
from pymc_sv.kernels.moves.proposals import Proposal
from pymc_sv.kernels.moves.update import PARAMETER_ACCEPT
from pymc_sv.kernels.simd.variates import fill_normal, uniform
from pymc_sv.kernels.targets.layout import (
    GRADIENT,
    LOG_PRIOR,
    PSEUDO_ROWS,
    VALUE,
    WITH_CURVATURE,
    WITH_GRADIENT,
)
from pymc_sv.kernels.targets.target import State

# About the root of the machine's precision, since theta bends sharply under high correlations.
_NUDGE = 2e-8
_WANTED_RATE, _MOST_LEAPS, _ROUNDS, _FIRST_REFIT = 0.8, 24, 4, 60


class WhitenedSlope:
    """The log density of z given ``whitened.u``, and its slope."""

    def __init__(self, whitened: Whitened) -> None:
        self.whitened, self._band = whitened, np.zeros(whitened.factors.shape[1:])

    def __call__(self, target: Any, z: Floats) -> tuple[float, Floats]:
        """Return both. The slope is NaN where there is no density."""
        held, theta = self.whitened, target.parameters(z)
        side, h, slope = 1 - held.side, held.trial, np.zeros(theta.size)
        held.factor_side(side, target, z, theta, h)
        if not math.isfinite(value := held.log_jacobians[side] + theta[LOG_PRIOR]):
            return -math.inf, z * math.nan
        target.path.solver.colour(held.factors[side], held.u, h)
        value += target.log_density(h, z, theta, WITH_GRADIENT, held.work)
        target.path.theta_slope(
            held.factors[side], held.u, h, held.work[GRADIENT], self._band, slope
        )
        slope[LOG_PRIOR], points = 1.0, z + _NUDGE * np.eye(z.size)
        # Differences spare the compiling of gradients, and any force gives a valid proposal.
        rises = (
            np.reshape([target.parameters(x) for x in points], (z.size, theta.size)) - theta
        ) @ slope
        if (own := target.groups.in_terms).size:
            terms = [target.terms.add_to(h, x, VALUE, held.work) for x in (z, *points[own])]
            rises[own] += np.subtract(terms[1:], terms[0])
        return value, rises / _NUDGE


class Leapfrog(Proposal):
    """About a quarter turn of Hamiltonian dynamics, in units in which z has the ``root`` I."""

    def __init__(self, whitened: Whitened, laplace: Laplace) -> None:
        super().__init__(laplace.index)
        self.root, self.step = np.linalg.cholesky(laplace.covariance), 0.4
        self._slope = WhitenedSlope(whitened)

    def prepare(self, parametrisation: Any, target: Any, state: Any) -> None:
        """Note the target."""
        self._target = target

    def propose(self, stream: Stream, z: Floats) -> float:
        """Run the trajectory; return the fall in kinetic energy."""
        fill_normal(stream, momentum := self.noise)
        before, length = momentum @ momentum, math.pi / 2 * (0.7 + 0.8 * uniform(stream))
        # A rare short step frees the chain from a narrow part of the posterior.
        step = self.step * (
            uniform(stream) if uniform(stream) < 0.1 else 0.8 + 0.4 * uniform(stream)
        )
        leaps = min(math.ceil(length / self.step), _MOST_LEAPS)
        for leap in range(leaps + 1):
            force = self._slope(self._target, z)[1][self.index] @ self.root
            momentum += (step if 0 < leap < leaps else step / 2) * force
            if not np.isfinite(momentum).all():
                return math.nan
            if leap < leaps:
                z[self.index] += step * (self.root @ momentum)
        return float(before - momentum @ momentum) / 2


class LeapfrogUpdate(Metropolis):
    """Tunes the step to a rate of acceptance, and the units to the warm-up's draws."""

    main: Leapfrog

    def __init__(self, whitened: Whitened, laplace: Laplace) -> None:
        self.parametrisation, self.main, self.main_moves = whitened, Leapfrog(whitened, laplace), 1
        self.symmetry, self.statistic = SignSymmetry(index=NO_KNOTS), PARAMETER_ACCEPT
        self.z, self.theta, self.counts = laplace.z.copy(), laplace.theta.copy(), np.zeros((2, 2))
        self._guess, self._due = laplace.covariance, _FIRST_REFIT

    def adapt(self, target: Any, state: Any, chain: Chain) -> None:
        """Learn from the sweeps since the last look."""
        (tried, passed), main = self.counts[0], self.main
        if tried:
            weight = min(0.5 * chain.gain() * tried, 0.7)
            main.step = min(main.step * math.exp(weight * (passed / tried - _WANTED_RATE)), 1.0)
        self.counts[:] = 0.0
        if chain.tuned_sweeps >= self._due:
            draws = np.concatenate(chain.history)[chain.tuned_sweeps // 4 :, main.index]
            gaps, weight = draws - draws.mean(axis=0), 3 * main.index.size
            # The draws' own variances, under a shape that starts as the approximation's.
            scales = np.sqrt((10 + (gaps**2).sum(axis=0) / np.diag(self._guess)) / (10 + len(gaps)))
            guess = weight * self._guess * np.outer(scales, scales)
            main.root = np.linalg.cholesky((gaps.T @ gaps + guess) / (len(gaps) + weight))
            self._due *= 2


def start_by_slopes(target: Target, state: State, chain: Chain, free: np.ndarray) -> Laplace:
    """Do what :func:`start_chain` does, by quasi-Newton steps on the whitened density at u = 0."""
    z, index, is_flat = state.z.copy(), np.arange(state.z.size), is_noiseless(target, state)
    if not np.isfinite(target.parameters(z)).all():
        z += 0.1 * (free & (z == 0))
    finder, path = ModeFinder(target, target.size), state.h.copy()
    slope = WhitenedSlope(held := Whitened(target, np.zeros((PSEUDO_ROWS, target.size)), state))
    for turn in range(_ROUNDS + 1):
        finder.find(target, z, theta := np.array(target.parameters(z)), path, 1e-2, NO_KNOTS)
        path = finder.mean.copy()
        target.log_density(path, z, theta, WITH_CURVATURE, finder.work)
        held.blend(finder.work, 1.0)
        if turn < _ROUNDS and z.size:
            # The bounds keep the search where the pseudo-observations hold.
            z = minimize(
                lambda x: tuple(np.nan_to_num(-part, True, 0, 1e30) for part in slope(target, x)),
                z,
                jac=True,
                bounds=np.add.outer(z, [-3.0, 3.0]),
                options={"maxfun": 25},
            ).x
    centre = slope(target, z)[1]
    bend = np.nan_to_num([(centre - slope(target, z + x)[1]) / 1e-3 for x in 1e-3 * np.eye(z.size)])
    values, vectors = np.linalg.eigh(np.reshape(bend + bend.T, (z.size, z.size)) / 2)
    covariance = (vectors / np.maximum(np.abs(values), 0.5)) @ vectors.T
    laplace = Laplace(z, index, covariance, theta, path, held.pseudo)
    disperse(target, target, state, chain, laplace, free, finder if is_flat else None)
    return laplace
