"""Split Hamiltonian dynamics in whitened coordinates.

The standard normal part of the target rotates (u, p) exactly. What is left,
log density plus |u|^2 / 2, acts through kicks, and is small where the surrogate is good.
"""

import math

from pymc_sv.kernels.jit import Floats, kernel
from pymc_sv.kernels.linalg.tridiagonal import colour, pulled_back
from pymc_sv.kernels.simd.tracing import Cell, Real, Rows, tiles, traced
from pymc_sv.kernels.targets.layout import GRADIENT, LOW, ROOT

POSITION, MOMENTUM, FORCE = range(3)
PHASE_ROWS = 3


@traced
def _advance(factor: Rows, work: list[Rows], kick: Real, turn: list[Real], phase: Rows) -> None:
    (cosine, sine), passed = turn, Cell(0.0)
    for at in tiles(phase.shape[1]):
        force = (
            pulled_back(factor[LOW, at], work[0][GRADIENT, at], passed)
            if work
            else phase[FORCE, at]
        )
        u = phase[POSITION, at]
        p = phase[MOMENTUM, at] + kick * (factor[ROOT, at] * force + u)
        phase[POSITION, at], phase[MOMENTUM, at] = cosine * u + sine * p, cosine * p - sine * u


@kernel
def advance(factor: Floats, kick: float, angle: float, phase: Floats) -> None:
    """Kick with a gradient that is already pulled back into the row FORCE, and rotate."""
    _advance(factor, (), kick, (math.cos(angle), math.sin(angle)), phase)


@kernel
def kick_and_rotate(
    factor: Floats, work: Floats, kick: float, angle: float, phase: Floats, h: Floats
) -> None:
    """Kick with the gradient in ``work``, rotate by ``angle``, and write the new path to ``h``.

    An angle of zero is the closing half kick, and leaves ``h`` alone.
    """
    _advance(factor, (work,), kick, (math.cos(angle), math.sin(angle)), phase)
    if angle != 0.0:
        colour(factor, phase[POSITION], h)
