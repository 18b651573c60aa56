"""What the compiled sweeps of one Gaussian AR(1) path share.

They are cached on disk, so they cannot hold a model's prior. They write z to ``new_z`` and call
the function at ``address``, which fills ``new_theta``.
"""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_sv.kernels.jit import Floats, Integers, Stream, inner, kernel
from pymc_sv.kernels.lanes import copy_into
from pymc_sv.kernels.simd.variates import uniform
from pymc_sv.kernels.targets.density import student_spread
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, PHI, RESIDUAL, RHO, SIGMA, TAIL

# A draw's tally has each statistic's total, and below it the number of its reports.
STATISTICS = ("path_accept", "parameter_accept", "n_leapfrog", "n_blocks", "screen_accept")
PATH_ACCEPT, PARAMETER_ACCEPT, LEAPFROGS, BLOCKS, SCREEN_ACCEPT = range(len(STATISTICS))
# Further out, a normal density is zero in double precision.
_FARTHEST = 39.0


class Sweep(NamedTuple):
    """The state, which is moved in place; the returns; the prior; and scratch rows."""

    stream: Stream
    h: Floats
    z: Floats
    theta: Floats
    data: Floats
    student: int
    censored: Integers
    threshold: float
    address: int
    new_z: Floats
    new_theta: Floats
    room: Floats


@intrinsic
def _call_at(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(arguments[0], kind), [])
        return context.get_dummy_value()

    return types.none(types.intp), generate


_call: Any = _call_at


@inner
def is_possible(sweep: Sweep, correction: float) -> bool:
    """Fill ``new_theta``, and tell whether a move there has any chance."""
    _call(sweep.address)
    return sweep.new_theta[LOG_PRIOR] + correction > -math.inf


@inner
def adopt(sweep: Sweep) -> None:
    """Make the proposed parameters the present ones."""
    copy_into(sweep.z, sweep.new_z)
    copy_into(sweep.theta, sweep.new_theta)


@inner
def report(tally: Floats, statistic: int, value: float) -> None:
    """Add to a statistic of the present draw."""
    tally[0, statistic] += value
    tally[1, statistic] += 1.0


@kernel
def redraw_zeros(sweep: Sweep) -> None:
    """Draw each censored return from its full conditional, by rejection from a uniform."""
    h, theta, student = sweep.h, sweep.theta, sweep.student
    spread, power = student_spread(theta[TAIL], student), 0.5 * (theta[TAIL] + 1.0)
    for t in sweep.censored:
        location, sd = 0.0, math.exp(0.5 * h[t])
        if t + 1 < h.size:
            location = (
                sd * theta[RHO] * (h[t + 1] - theta[DRIFT] - theta[PHI] * h[t]) / theta[SIGMA]
            )
            sd *= math.sqrt(1.0 - theta[RHO] ** 2)
        low, high = (-sweep.threshold - location) / sd, (sweep.threshold - location) / sd
        peak = min(max(low, 0.0), high)
        if not student:
            reach = math.sqrt(peak * peak + _FARTHEST**2)
            low, high = max(low, -reach), min(high, reach)
        while True:
            x = low + (high - low) * uniform(sweep.stream)
            fall = 0.5 * (x * x - peak * peak)
            if student:
                fall = power * math.log((spread + x * x) / (spread + peak * peak))
            if not uniform(sweep.stream) > math.exp(-fall):
                break
        sweep.data[RESIDUAL, t] = location + sd * x
