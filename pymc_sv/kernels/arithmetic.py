"""Fused multiply-adds and vector sums whose order of rounding is written down, not optimised."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_sv.kernels.jit import Floats, kernel

_LANES = 16


@intrinsic
def _fused(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def _in_lanes(_context: Any, factors: Any, rounds: Any) -> Any:
    """Sum the products of a tuple of contiguous arrays, over their first ``rounds`` vectors."""
    if factors.dtype.layout != "C" or factors.dtype.dtype != types.float64:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), _LANES)
        starts = [
            context.make_array(factors.dtype)(context, builder, array).data
            for array in cgutils.unpack_tuple(builder, arguments[0])
        ]
        running = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        with cgutils.for_range(builder, arguments[1]) as loop:
            term, *others = (
                builder.load(
                    builder.gep(builder.bitcast(start, vector.as_pointer()), [loop.index]), align=8
                )
                for start in starts
            )
            for other in others:
                term = builder.fmul(term, other)
            builder.store(builder.fadd(builder.load(running), term), running)
        lanes = builder.load(running)
        sums = [builder.extract_element(lanes, ir.IntType(32)(i)) for i in range(_LANES)]
        while half := len(sums) // 2:
            sums = [builder.fadd(a, b) for a, b in zip(sums[:half], sums[half:], strict=True)]
        return sums[0]

    return types.float64(factors, types.intp), generate


# fma(a, b, c) is a b + c, in one instruction where the processor has it.
fma: Any = _fused
_sum_in_lanes: Any = _in_lanes


@kernel
def sum_of(x: Floats) -> float:
    """Add up a contiguous array."""
    rest = 0.0
    for value in x[x.size // _LANES * _LANES :]:
        rest += value
    return _sum_in_lanes((x,), x.size // _LANES) + rest


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Return the inner product of two contiguous arrays of one length."""
    rest = 0.0
    for i in range(a.size // _LANES * _LANES, a.size):
        rest += a[i] * b[i]
    return _sum_in_lanes((a, b), a.size // _LANES) + rest


@kernel
def sum_of_logs(x: Floats) -> float:
    """Add up the logs of values between 1e-25 and 1e25, through a running product."""
    total, product = 0.0, 1.0
    for start in range(0, x.size - 7, 8):
        v = x[start:]
        product *= ((v[0] * v[1]) * (v[2] * v[3])) * ((v[4] * v[5]) * (v[6] * v[7]))
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    for value in x[x.size // 8 * 8 :]:
        product *= value
    return total + math.log(product)
