"""Split Hamiltonian dynamics in whitened coordinates.

The standard normal part of the target rotates (u, p) exactly. What is left,
log density plus |u|^2 / 2, acts through kicks, and is small where the surrogate is good.
"""

import math

from pymc_sv.kernels.jit import Floats, kernel
from pymc_sv.kernels.layout import GRADIENT, ROOT
from pymc_sv.kernels.tridiagonal import colour, pull_back

POSITION, MOMENTUM, FORCE = range(3)
PHASE_ROWS = 3


@kernel
def kick_and_rotate(
    factor: Floats, work: Floats, kick: float, angle: float, phase: Floats, h: Floats
) -> None:
    """Kick with the gradient in ``work``, rotate by ``angle``, and write the new path to ``h``.

    An angle of zero is the closing half kick, and leaves ``h`` alone.
    """
    u, p, force = phase[POSITION], phase[MOMENTUM], phase[FORCE]
    root = factor[ROOT]
    pull_back(factor, work[GRADIENT], force)
    cosine, sine = math.cos(angle), math.sin(angle)
    for t in range(u.size):
        kicked = p[t] + kick * (root[t] * force[t] + u[t])
        u[t], p[t] = cosine * u[t] + sine * kicked, cosine * kicked - sine * u[t]
    if angle != 0.0:
        colour(factor, u, h)
