"""Hamiltonian moves of several paths and their parameters at once, with a block integrated out.

Two volatilities that can explain the same noise trade off against each other, which moves of one
at a time follow slowly. The coordinates are each path's whitened u, under its learnt approximation,
and its standardised parameters. Any force would be exact; that on the parameters is a difference.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.target import NO_KNOTS, Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.simd.variates import acceptance_probability, uniform
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    GRADIENT,
    LOG_PRIOR,
    SCORE,
    VALUE,
    WITH_GRADIENT,
)
from pymc_sv.kernels.targets.target import State

_NUDGE, _WANTED_ACCEPTANCE, _MOST_LEAPS = 1e-6, 0.75, 100
# The pseudo-observations know each path given the others, and so overstate what is known of it.
_TRUST = 0.35
# The mean length of a trajectory, in radians of a standard normal's rotation.
_TURN = 7.0


class Strand:
    """One path and its parameters, without the terms of the block."""

    def __init__(self, target: Target, state: State, pseudo: Floats) -> None:
        self._target, self.state, self.index = target, state, target.groups.dynamics
        self._pseudo, self._work = pseudo.copy(), target.new_work()
        self._pseudo[SCORE : CURVATURE + 1] *= _TRUST
        self._factor, self._spare = np.zeros((2, target.path.solver.rows, target.size))
        self._nudged, self._force = np.zeros((2, target.size))

    def whitened(self) -> Floats:
        """Return the present u."""
        state, u = self.state, np.empty(self._target.size)
        self._target.factorise(self._pseudo, state.z, state.theta, NO_KNOTS, state.h, self._factor)
        self._target.path.solver.whiten(self._factor, state.h, u)
        return u

    def _density(self, z: Floats, u: Floats, h: Floats, factor: Floats, depth: int) -> float:
        target, returns = self._target, self._target.returns
        theta = target.parameters(z)
        total = theta[LOG_PRIOR] + target.factorise(self._pseudo, z, theta, NO_KNOTS, h, factor)
        self._target.path.solver.colour(factor, u, h)
        return total + target.path.log_density(h, z, theta, returns, depth, self._work)

    def place(self, z: Floats, u: Floats, h: Floats) -> float:
        """Write the path of z and u to ``h``, and return their own log density."""
        self._value = self._density(z, u, h, self._factor, WITH_GRADIENT)
        return self._value

    def forces(self, z: Floats, u: Floats, h: Floats, pull: Floats) -> tuple[Floats, list[Any]]:
        """Return the slopes in u and in z at the last place, given the block's ``pull`` on h."""
        self._target.path.solver.pull_back(self._factor, self._work[GRADIENT] + pull, self._force)
        in_z, base = [], self._value + pull @ h
        for position in self.index:
            nudged = z.copy()
            nudged[position] += _NUDGE
            value = self._density(nudged, u, self._nudged, self._spare, VALUE)
            in_z.append((value + pull @ self._nudged - base) / _NUDGE)
        return self._force, in_z

    def adopt(self, z: Floats, h: Floats) -> None:
        """Make a place the present one."""
        self.state.z, self.state.theta, self.state.h = z, self._target.parameters(z), h


class Together:
    """The move, and what it has learnt: a step size, and the parameters' centre and spread."""

    def __init__(self) -> None:
        self._angle, self._count = 0.3, 0
        self._centre: Any = 0.0
        self._variance: Any = 0.0

    def _learn(self, z: Floats) -> None:
        self._count += 1
        weight, gap = 2 / (self._count + 1), z - self._centre
        self._centre = self._centre + weight * gap
        self._variance = (1 - weight) * (self._variance + weight * gap**2)

    def __call__(
        self, strands: Sequence[Strand], integral: Callable[..., Any], chain: Chain
    ) -> None:
        """Run one trajectory. ``integral`` takes all z and all paths, and adds its gradient."""
        zs, ends = [x.state.z.copy() for x in strands], np.cumsum([x.state.h.size for x in strands])
        start = np.concatenate([z[x.index] for x, z in zip(strands, zs, strict=True)])
        if chain.tuning or not self._count:
            self._learn(start)
        spread, size = np.sqrt(self._variance + 0.1 / self._count), ends[-1]
        x = np.concatenate([*(s.whitened() for s in strands), (start - self._centre) / spread])
        h, force = np.empty(size), np.empty(x.size)
        cuts = size + np.cumsum([0, *(s.index.size for s in strands)])
        parts = [
            (strand, z, slice(end - strand.state.h.size, end), slice(first, last))
            for strand, z, end, first, last in zip(strands, zs, ends, cuts, cuts[1:], strict=False)
        ]

        def evaluate() -> float:
            natural, total = np.concatenate([x[:size], self._centre + spread * x[size:]]), 0.0
            for strand, z, path, own in parts:
                z[strand.index] = natural[own]
                total += strand.place(z, x[path], h[path])
            value, pull = integral(np.concatenate(zs), h)
            for strand, z, path, own in parts:
                force[path], force[own] = strand.forces(z, x[path], h[path], pull[path])
            force[size:] *= spread
            np.add(force, x, out=force)
            return total + value[0]

        momentum = chain.generator.standard_normal(x.size)
        before = evaluate() - 0.5 * float(momentum @ momentum)
        angle = self._angle * (0.6 + 0.6 * uniform(chain.stream))
        leaps = min(math.ceil(_TURN * (0.5 + uniform(chain.stream)) / self._angle), _MOST_LEAPS)
        cosine, sine, after = math.cos(angle), math.sin(angle), before
        for leap in range(leaps):
            momentum += (angle if leap else angle / 2) * force
            x[:], momentum = cosine * x + sine * momentum, cosine * momentum - sine * x
            if not math.isfinite(after := evaluate()):
                break
        momentum += angle / 2 * force
        rate = acceptance_probability(after - 0.5 * float(momentum @ momentum) - before)
        if uniform(chain.stream) < rate:
            for strand, z, path, _ in parts:
                strand.adopt(z, h[path].copy())
        if chain.tuning:
            gain = (self._count + 3) ** -0.6
            self._angle = min(self._angle * math.exp(gain * (rate - _WANTED_ACCEPTANCE)), 0.8)
        chain.report("path_accept", rate)
        chain.report("parameter_accept", rate)
        chain.report("n_leapfrog", leaps)
