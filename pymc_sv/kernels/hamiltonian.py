"""Split Hamiltonian dynamics in whitened coordinates.

The standard normal part of the target rotates (u, p) exactly. What is left,
log density plus |u|^2 / 2, acts through kicks, and is small where the surrogate is good.
"""

import math

from pymc_sv.kernels.banded import pull_back_band
from pymc_sv.kernels.jit import Floats, kernel
from pymc_sv.kernels.layout import FACTOR_ROWS, GRADIENT, LOW, ROOT
from pymc_sv.kernels.tracing import Cell, Real, Rows, tiles, traced, when
from pymc_sv.kernels.tridiagonal import colour, pulled_back

POSITION, MOMENTUM, FORCE = range(3)
PHASE_ROWS = 3


@traced
def _advance(
    factor: Rows, work: Rows, kick: Real, turn: list[Real], phase: Rows, is_band: Real
) -> None:
    (cosine, sine), passed, force = turn, Cell(0.0), Cell(0.0)
    for at in tiles(phase.shape[1]):
        with when(is_band == 0):
            force.value = pulled_back(factor[LOW, at], work[GRADIENT, at], passed)
        with when(is_band != 0):
            force.value = phase[FORCE, at]
        u = phase[POSITION, at]
        p = phase[MOMENTUM, at] + kick * (factor[ROOT, at] * force.value + u)
        phase[POSITION, at], phase[MOMENTUM, at] = cosine * u + sine * p, cosine * p - sine * u


@kernel
def kick_and_rotate(
    factor: Floats, work: Floats, kick: float, angle: float, phase: Floats, h: Floats
) -> None:
    """Kick with the gradient in ``work``, rotate by ``angle``, and write the new path to ``h``.

    An angle of zero is the closing half kick, and leaves ``h`` alone.
    """
    is_band = len(factor) > FACTOR_ROWS
    if is_band:
        pull_back_band(factor, work[GRADIENT], phase[FORCE])
    _advance(factor, work, kick, (math.cos(angle), math.sin(angle)), phase, is_band)
    if angle != 0.0:
        colour(factor, phase[POSITION], h)
