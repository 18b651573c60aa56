"""Hamiltonian moves of several paths and their parameters at once, with a block integrated out.

Two volatilities that can explain the same noise trade off against each other, which moves of one
at a time follow slowly. The coordinates x are each path's whitened u, under its learnt
approximation, and then the standardised parameters. The standard normal part of the target rotates
(x, p) exactly. Any force would be exact; that on the parameters is a difference.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Vector
from pymc_sv.kernels.moves.hamiltonian import kick_and_rotate
from pymc_sv.kernels.records import Record, compiled, virtual
from pymc_sv.kernels.simd.arithmetic import copy_into, dot
from pymc_sv.kernels.targets.layout import GRADIENT, LOG_PRIOR, VALUE, WITH_GRADIENT, WORK_ROWS
from pymc_sv.kernels.targets.target import State, Target

_NUDGE = 1e-6


class Strands(Record):
    """Some of the paths. Each reads and writes its own part of the arrays of all."""

    @virtual
    def place(self, x: Vector, natural: Vector, z: Vector, h: Vector) -> float:
        """Write the z and the paths of x and of the parameters; return their own log density."""
        raise NotImplementedError

    @virtual
    def forces(self, x: Vector, z: Vector, h: Vector, pull: Vector, force: Vector) -> None:
        """Write the slopes in u and in the parameters there, given the block's pull on h."""
        raise NotImplementedError


class Strand(Strands):
    """One path and its parameters, without the terms of the block; and the ``rest``."""

    target: Target
    rest: Strands | None
    pseudo: Matrix
    index: Integers  # the positions in its z that move
    path_start: int  # where its parts begin: in u and h, in z, and in the parameters
    z_start: int
    start: int
    factor: Matrix
    spare: Matrix
    work: Matrix
    theta: Vector
    nudged: Vector  # (size,)
    no_knots: Integers
    value: float  # its own log density at the last place
    size_of_z: int

    def __init__(self, target: Target, state: State, pseudo: Floats, index: Integers) -> None:
        self.target, self.pseudo, self.index, size = target, pseudo, index, state.h.size
        self.factor, self.spare = np.zeros((2, target.path.solver.rows, size))
        self.work, self.nudged = np.zeros((WORK_ROWS, size)), np.zeros(size)
        self.theta, self.no_knots, self.size_of_z = state.theta.copy(), index[:0], state.z.size

    @compiled
    def whiten(self, state: State, u: Vector) -> None:
        """Write a state's u."""
        path, data = self.target.path, self.target.returns.data
        path.factorise(self.pseudo, state.z, state.theta, data, self.no_knots, state.h, self.factor)
        path.solver.whiten(self.factor, state.h, u)

    @compiled
    def density(self, z: Vector, u: Vector, h: Vector, factor: Matrix, depth: int) -> float:
        """Write the path of z and u, and return their log density."""
        path, returns, theta = self.target.path, self.target.returns, self.theta
        self.target.fill_theta(z, theta)
        total = path.factorise(self.pseudo, z, theta, returns.data, self.no_knots, h, factor)
        path.solver.colour(factor, u, h)
        return total + theta[LOG_PRIOR] + path.log_density(h, z, theta, returns, depth, self.work)

    @compiled
    def place(self, x: Vector, natural: Vector, z: Vector, h: Vector) -> float:
        """Place this path and the rest."""
        first, last = self.path_start, self.path_start + self.nudged.size
        own = z[self.z_start : self.z_start + self.size_of_z]
        for i in range(self.index.size):
            own[self.index[i]] = natural[self.start + i]
        self.value = self.density(own, x[first:last], h[first:last], self.factor, WITH_GRADIENT)
        return self.value + self.rest.place(x, natural, z, h) if self.rest else self.value

    @compiled
    def forces(self, x: Vector, z: Vector, h: Vector, pull: Vector, force: Vector) -> None:
        """Write those of this path and of the rest."""
        first, last = self.path_start, self.path_start + self.nudged.size
        own, own_pull = z[self.z_start : self.z_start + self.size_of_z], pull[first:last]
        gradient, base = self.work[GRADIENT], self.value + dot(own_pull, h[first:last])
        for t in range(gradient.size):
            gradient[t] += own_pull[t]
        self.target.path.solver.pull_back(self.factor, gradient, force[first:last])
        for i in range(self.index.size):
            before = own[self.index[i]]
            own[self.index[i]] += _NUDGE
            value = self.density(own, x[first:last], self.nudged, self.spare, VALUE)
            own[self.index[i]] = before
            force[h.size + self.start + i] = (value + dot(own_pull, self.nudged) - base) / _NUDGE
        if self.rest:
            self.rest.forces(x, z, h, pull, force)


class Trajectory(Record):
    """The dynamics of all the strands."""

    strands: Strands
    centre: Vector  # of the parameters, as are the next two
    spread: Vector
    natural: Vector
    z: Vector  # those of all the strands, end to end, as are the next two
    h: Vector
    pull: Vector
    force: Vector  # as long as x

    @virtual
    def integral(self, z: Vector, h: Vector, pull: Vector) -> float:
        """Return the log of the block's integral, and write its gradient in the paths."""
        raise NotImplementedError

    @compiled
    def evaluate(self, x: Vector) -> float:
        """Return the log density at x, and write the force."""
        natural, spread, size = self.natural, self.spread, self.h.size
        copy_into(natural, self.centre)
        for i in range(natural.size):
            natural[i] += spread[i] * x[size + i]
        total = self.strands.place(x, natural, self.z, self.h)
        total += self.integral(self.z, self.h, self.pull)
        self.strands.forces(x, self.z, self.h, self.pull, self.force)
        for i in range(natural.size):
            self.force[size + i] *= spread[i]
        return total

    @compiled
    def run(self, x: Vector, momentum: Vector, angle: float, leaps: int) -> float:
        """Move x and its momentum; return the log ratio of acceptance."""
        before = after = self.evaluate(x)
        before -= 0.5 * dot(momentum, momentum)
        for leap in range(leaps):
            turn = math.cos(angle), math.sin(angle)
            kick_and_rotate(self.force, angle if leap else angle / 2, turn, x, momentum)
            after = self.evaluate(x)
            if not math.isfinite(after):
                return math.nan
        kick_and_rotate(self.force, angle / 2, (1.0, 0.0), x, momentum)
        return after - 0.5 * dot(momentum, momentum) - before
