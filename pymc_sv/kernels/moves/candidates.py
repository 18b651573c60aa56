"""Candidates for every series' local coordinates, whose thetas come from a few calls of the model.

Candidate 0 is the present point, and candidate 1 a symmetric step from it. The others are
independent draws from a Student-t in the Laplace approximation's standard coordinates. In a
*cautious* sweep they instead scatter about a point that scatters likewise about the present one.
All are then exchangeable, and are tested on their densities alone (Tjelmeland, 2004).
"""

import math
from typing import Any

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stack, Stream, Vector, inner
from pymc_sv.kernels.moves.local_laplace import LocalLaplace, solve_transposed
from pymc_sv.kernels.records import Record, compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.variates import chi_squared, normal, uniform
from pymc_sv.kernels.targets.layout import LOG_PRIOR
from pymc_sv.kernels.targets.panel import Panel, PanelState

_DEGREES_OF_FREEDOM = 5


@inner
def _log_proposal(offer: Any, i: int, local: Floats) -> float:
    v, distance = offer.noise, 0.0
    copy_into(v, local)
    log_jacobian = offer.laplace.whiten(i, v)
    for b in range(v.size):
        along = 0.0
        for a in range(v.size):
            along += (v[a] - offer.centres[i, a]) * offer.inverses[i, a, b]
        distance += along * along
    decay = 0.5 * (_DEGREES_OF_FREEDOM + v.size) * math.log1p(distance / _DEGREES_OF_FREEDOM)
    return -decay - log_jacobian


class Candidates(Record):
    """The candidates of one sweep, for k series of s local coordinates."""

    laplace: LocalLaplace
    centres: Matrix  # (k, s): the Student-t's
    roots: Stack  # (k, s, s): its scale, as a factor on the right
    inverses: Stack
    walk_scales: Vector  # (k,), as are the next three
    walk_shares: Vector  # the chance that candidate 1 is tested
    cautious_shares: Vector
    moves: Integers  # the candidates after that one
    is_cautious: Integers  # (k,): in this sweep
    points: Stack  # (k, most, s)
    thetas: Stack  # (k, most, columns)
    log_proposals: Matrix  # (k, most)
    # The workspace.
    z: Vector
    noise: Vector  # (s,)
    origin: Vector  # (s,)

    @compiled
    def draw(self, stream: Stream, i: int) -> None:
        """Fill a series' points after the first, and their log densities."""
        points, noise, origin, size = self.points[i], self.noise, self.origin, self.noise.size
        is_near = self.is_cautious[i]
        for a in range(size):
            origin[a] = normal(stream)
        for m in range(1, self.moves[i] + 2):
            x = points[m]
            for a in range(size):
                noise[a] = normal(stream)
            if m == 1 or is_near:
                for a in range(size):
                    x[a] = self.walk_scales[i] * (origin[a] - noise[a]) / math.sqrt(size)
                solve_transposed(self.laplace.lower[i], x)
                for a in range(size):
                    x[a] += points[0, a]
            else:
                stretch = math.sqrt(_DEGREES_OF_FREEDOM / chi_squared(stream, _DEGREES_OF_FREEDOM))
                for b in range(size):
                    x[b] = self.centres[i, b]
                    for a in range(size):
                        x[b] += stretch * noise[a] * self.roots[i, a, b]
                self.laplace.colour(i, x)
        for m in range(self.moves[i] + 2):
            self.log_proposals[i, m] = 0.0 if is_near else _log_proposal(self, i, points[m])

    @compiled
    def offer(self, stream: Stream, panel: Panel, state: PanelState, rows: Integers) -> None:
        """Make the candidates of the series whose numbers are ``rows``."""
        size, z, thetas, most = panel.local.shape[1], self.z, self.laplace.thetas, 0
        # The model's point does not keep the spare coordinates.
        for j in range(state.z.size - panel.spare, state.z.size):
            state.z[j] = normal(stream)
        if panel.spare:
            panel.fill_thetas(state.z, state.thetas)
        self.laplace.fit(panel, state.z)
        copy_into(z, state.z)
        for i in rows:
            self.is_cautious[i] = uniform(stream) < self.cautious_shares[i]
            copy_into(self.thetas[i, 0], state.thetas[i])
            if size:
                for a in range(size):
                    self.points[i, 0, a] = z[panel.local[i, a]]
                self.draw(stream, i)
                most = max(most, self.moves[i] + 2)
        for m in range(1, most):
            for i in rows:
                for a in range(size):
                    z[panel.local[i, a]] = self.points[i, min(m, self.moves[i] + 1), a]
            panel.fill_thetas(z, thetas)
            for i in rows:
                copy_into(self.thetas[i, m], thetas[i])
                if m == 1 and uniform(stream) > self.walk_shares[i]:
                    self.thetas[i, m, LOG_PRIOR] = -math.inf
