"""Between a path and standard normals, by the kernels of a tridiagonal factor or of a wider band.

Choosing here spares a first-order model the compilation of the others.
"""

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.linalg import banded, tridiagonal
from pymc_sv.kernels.moves import hamiltonian
from pymc_sv.kernels.targets.layout import FACTOR_ROWS, GRADIENT


def colour(factor: Floats, u: Floats, h: Floats) -> None:
    """Turn standard normals ``u`` into the path ``h``. Zeros give the mean."""
    (banded.colour_band if len(factor) > FACTOR_ROWS else tridiagonal.colour)(factor, u, h)


def whiten(factor: Floats, h: Floats, u: Floats) -> None:
    """Invert :func:`colour`."""
    (banded.whiten_band if len(factor) > FACTOR_ROWS else tridiagonal.whiten)(factor, h, u)


def pull_back(factor: Floats, gradient: Floats, out: Floats) -> None:
    """Turn a gradient in ``h`` into the gradient in ``u``, short of a factor ROOT."""
    is_band = len(factor) > FACTOR_ROWS
    (banded.pull_back_band if is_band else tridiagonal.pull_back)(factor, gradient, out)


def kick_and_rotate(
    factor: Floats, work: Floats, kick: float, angle: float, phase: Floats, h: Floats
) -> None:
    """Do what :func:`pymc_sv.kernels.moves.hamiltonian.kick_and_rotate` does, under any factor."""
    if len(factor) == FACTOR_ROWS:
        return hamiltonian.kick_and_rotate(factor, work, kick, angle, phase, h)
    banded.pull_back_band(factor, work[GRADIENT], phase[hamiltonian.FORCE])
    hamiltonian.advance(factor, kick, angle, phase)
    return banded.colour_band(factor, phase[hamiltonian.POSITION], h) if angle else None
