"""Finite-difference quadratic fits to a log density, and Newton's method on them.

They shape proposals and starting points only, so they must be robust, not exact.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers

LogDensity = Callable[[Floats], float]

# Differences are taken about half a standard deviation apart.
_WANTED_BEND = 0.25
# Beside a wall a difference can be so large that rounding would make the precision indefinite.
_MOST_BEND = 1e6
_MAX_FULL_SIZE = 12


class Quadratic(NamedTuple):
    """A gradient, a positive definite precision, and the step sizes they were measured with."""

    gradient: Floats
    precision: Floats
    steps: Floats


def fit_quadratic(
    f: LogDensity, z: Floats, index: Integers, steps: Floats | None = None
) -> Quadratic:
    """Fit around ``z`` in the coordinates ``index``. With many of them, fit the diagonal only."""
    size, centre = index.size, f(z)
    steps = np.full(size, 0.05) if steps is None else steps.copy()

    def probe(*moved: int) -> tuple[float, float]:
        offset = np.zeros(z.size)
        offset[index[list(moved)]] = steps[list(moved)]
        up, down = f(z + offset), f(z - offset)
        return (up - down) / 2, 2 * centre - up - down

    slope, bend = np.zeros(size), np.eye(size) * _WANTED_BEND
    with np.errstate(all="ignore"):
        for i in range(size):
            for attempts_left in range(11, -1, -1):
                rise, fall = probe(i)
                ratio = np.sqrt(_WANTED_BEND / abs(fall)) if np.isfinite(fall) else 0.0
                # On a steep slope a wider step would leave the region that the fit describes.
                ratio = min(ratio, max(1.0, 1.0 / abs(rise))) if ratio > 1 else ratio
                if 0.5 < ratio < 2 or not attempts_left:
                    break
                steps[i] *= np.clip(ratio, 0.2, 4.0)
            if np.isfinite(fall):
                slope[i], bend[i, i] = rise, fall
        for i, j in combinations(range(size if size <= _MAX_FULL_SIZE else 0), 2):
            cross = (probe(i, j)[1] - bend[i, i] - bend[j, j]) / 2
            bend[i, j] = bend[j, i] = cross if np.isfinite(cross) else 0.0
    values, vectors = np.linalg.eigh(bend)
    bend = (vectors * np.clip(np.abs(values), 0.02 * _WANTED_BEND, _MOST_BEND)) @ vectors.T
    return Quadratic(slope / steps, bend / np.outer(steps, steps), steps)


def maximise(f: LogDensity, z: Floats, index: Integers) -> tuple[Floats, Floats]:
    """Climb to near a mode by damped Newton steps; return it and the covariance there."""
    value, steps = f(z), None
    for _ in range(30):
        gradient, precision, steps = fit_quadratic(f, z, index, steps)
        scales = np.outer(steps, steps)
        covariance = np.linalg.inv(precision * scales) * scales
        move = covariance @ gradient
        if gradient @ move < 0.1:
            break
        move /= max(1.0, np.max(np.abs(move) / np.maximum(1.5, 10 * steps)))
        for _ in range(8):
            trial = z.copy()
            trial[index] += move
            if value < (new_value := f(trial)) < np.inf:
                z, value = trial, new_value
                break
            move /= 3
        else:
            break
    return z, covariance
