"""Write vector code directly, where the compiler would not find it.

A :func:`traced` function runs once, in Python, when a kernel that calls it is compiled. Its
arguments stand for the kernel's, and each operation on them emits one instruction. So Python's
loops, lists and closures cost nothing at run time; the loops and branches that remain are
:func:`tiles`, :func:`count` and :func:`when`, and only a :class:`Cell` outlives their bodies.

A *tile* is WIDTH consecutive times, which the processor handles at once or in a few parts. A sum
with a product in it is fused, as written and not as an optimiser chooses.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, get_args

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from pymc_sv._internals.numba import RecordType, cgutils

# Two or more registers, whose independent work hides each operation's latency.
WIDTH = 16
REAL, WHOLE = ir.DoubleType(), ir.IntType(64)
_INDEX = ir.IntType(32)
_BUILDER: ContextVar[Any] = ContextVar("builder")

# A traced number or tile of numbers, or a constant; and a traced array.
Real = Any
Rows = Any
# Any tuple of length r. Its type tells the compiler r, so that loops over r can be unrolled.
Rank = tuple[int, ...]


def _vector(kind: Any) -> Any:
    return ir.VectorType(kind, WIDTH)


def _shuffle(first: Any, second: Any, places: Any) -> Any:
    return _BUILDER.get().shuffle_vector(first, second, ir.Constant(_vector(_INDEX), list(places)))


def _call(name: str, result: Any, *arguments: Any) -> Any:
    builder, kind = _BUILDER.get(), ir.FunctionType(result, [x.type for x in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _alike(*values: Any, wide: bool = False) -> list[Any]:
    """Return the operands' instructions, all real if one is, and all tiles if one is."""
    builder, traced = _BUILDER.get(), [x for x in values if isinstance(x, Value)]
    wide = wide or any(x.is_tile for x in traced)
    kinds = [x.kind for x in traced] + [REAL] * any(isinstance(x, float) for x in values)
    kind, found = REAL if REAL in kinds or not kinds else kinds[0], []
    for x in values:
        code = x.code if isinstance(x, Value) else kind(float(x) if kind == REAL else int(x))
        if isinstance(x, Value) and x.kind != kind:
            code = builder.sitofp(code, _vector(kind) if x.is_tile else kind)
        if wide and not isinstance(code.type, ir.VectorType):
            code = builder.insert_element(_vector(kind)(ir.Undefined), code, _INDEX(0))
            code = _shuffle(code, code, [0] * WIDTH)
        found.append(code)
    return found


def intrinsic(name: str, *values: Real) -> "Value":
    """Apply one of LLVM's functions of reals, such as sqrt, fabs or copysign."""
    codes = _alike(*values, 0.0)[:-1]
    suffix = f"v{WIDTH}f64" if isinstance(codes[0].type, ir.VectorType) else "f64"
    return Value(_call(f"llvm.{name}.{suffix}", codes[0].type, *codes))


def constant(value: float) -> "Value":
    """Return a real that is known while tracing."""
    return Value(REAL(float(value)))


def library(name: str, value: Real) -> "Value":
    """Apply a function of the C library, such as lgamma, to a single real."""
    call = _call(name, REAL, _alike(value, 0.0)[0])
    # So that a result which nothing uses costs nothing.
    call.attributes.add("readnone")
    call.attributes.add("nounwind")
    return Value(call)


def _operator(of_reals: str, of_wholes: str, swaps: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Real) -> "Value":
        a, b = _alike(other, self) if swaps else _alike(self, other)
        name = of_reals if Value(a).kind == REAL else of_wholes
        return Value(getattr(_BUILDER.get(), name)(a, b))

    return apply


def _comparison(sign: str) -> Callable[..., Any]:
    def apply(self: "Value", other: Real) -> "Value":
        (a, b), builder = _alike(self, other), _BUILDER.get()
        of_reals = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        return Value((of_reals if Value(a).kind == REAL else builder.icmp_signed)(sign, a, b))

    return apply


class Value:
    """A real, a whole number or a truth value; or a tile of them."""

    def __init__(self, code: Any) -> None:
        self.code, self.is_tile = code, isinstance(code.type, ir.VectorType)
        self.kind = code.type.element if self.is_tile else code.type
        self._factors: tuple[Real, Real] | None = None

    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", True)
    __and__, __or__, __xor__ = (_operator("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr")
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(
        _comparison, ("<", "<=", ">", ">=", "==", "!=")
    )

    def __bool__(self) -> bool:
        raise TypeError("A traced value is not known yet. Use where() or when().")

    def __mul__(self, other: Real) -> "Value":
        product = _operator("fmul", "mul")(self, other)
        product._factors = (self, other) if product.kind == REAL else None
        return product

    def __add__(self, other: Real) -> "Value":
        for product, rest in ((other, self), (self, other)):
            if factors := getattr(product, "_factors", None):
                return intrinsic("fmuladd", *factors, rest)
        return _operator("fadd", "add")(self, other)

    def __neg__(self) -> "Value":
        if self._factors:
            return -self._factors[0] * self._factors[1]
        return Value(_BUILDER.get().fneg(self.code)) if self.kind == REAL else self * -1

    def __sub__(self, other: Real) -> "Value":
        return self + -other

    def __rsub__(self, other: Real) -> "Value":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def as_bits(self, kind: Any) -> "Value":
        """Read the same bits as REAL or as WHOLE."""
        return Value(_BUILDER.get().bitcast(self.code, _vector(kind) if self.is_tile else kind))

    def first(self) -> "Value":
        """Return a tile's first element."""
        return Value(_BUILDER.get().extract_element(self.code, _INDEX(0)))

    def spread(self, place: int) -> "Value":
        """Return a tile filled with one element of this one."""
        return Value(_shuffle(self.code, self.code, [place] * WIDTH))

    def delayed(self, steps: int, fill: Real) -> "Value":
        """Move a tile later, or earlier if ``steps`` < 0, with ``fill`` as the tile beside it."""
        own, other = _alike(self, fill, wide=True)
        pair, first = ((other, own), WIDTH - steps) if steps > 0 else ((own, other), -steps)
        return Value(_shuffle(*pair, range(first, first + WIDTH)))

    def reduce(self, combine: Callable[[Real, Real], Real] = lambda a, b: a + b) -> "Value":
        """Add up a tile's elements, or combine them otherwise, in a fixed order."""
        x, half = Value(self.code), WIDTH
        while half := half // 2:
            x = combine(x, x.delayed(-half, x))
        return x.first()

    def any(self) -> "Value":
        """Tell whether a tile of truth values has a true one."""
        return Value(_BUILDER.get().bitcast(self.code, ir.IntType(WIDTH))) != 0


def where(condition: Value, yes: Real, no: Real) -> Value:
    """Choose element by element."""
    return Value(_BUILDER.get().select(condition.code, *_alike(yes, no, wide=condition.is_tile)))


class Cell:
    """A variable that keeps its ``value`` between a loop's turns: a tile, unless ``is_single``."""

    def __init__(self, value: Real, is_single: bool = False) -> None:
        self._wide, (code,) = not is_single, _alike(value, wide=not is_single)
        self._address = cgutils.alloca_once(_BUILDER.get(), code.type)
        self.value = value

    @property
    def value(self) -> Real:
        """The present value."""
        return Value(_BUILDER.get().load(self._address))

    @value.setter
    def value(self, value: Real) -> None:
        _BUILDER.get().store(_alike(self.value, value, wide=self._wide)[1], self._address)


class Tile:
    """An index of WIDTH times. Beyond an ``end``, reading gives zeros and writing does nothing."""

    def __init__(self, start: Real, end: Real = None) -> None:
        self.start, self.end = start, end

    def __add__(self, steps: int) -> "Tile":
        return Tile(self.start + steps, self.end)

    @property
    def times(self) -> Value:
        """Each element's time."""
        return Value(ir.Constant(_vector(WHOLE), list(range(WIDTH)))) + self.start

    def inside(self, value: Real, otherwise: Real = 0.0) -> Real:
        """Replace a value in the elements beyond the end."""
        return value if self.end is None else where(self.times < self.end, value, otherwise)


class Array:
    """An array argument. Its index has a number for each axis, of which the last may be a tile."""

    def __init__(self, context: Any, kind: Any, value: Any) -> None:
        builder, self._dtype = _BUILDER.get(), kind.dtype
        if kind.dtype not in (types.float64, types.int64):
            raise TypeError(f"Kernels take arrays of float64 or int64, not of {kind.dtype}.")
        array = context.make_array(kind)(context, builder, value)
        self.shape, self._strides = (
            [Value(x) for x in cgutils.unpack_tuple(builder, part)]
            for part in (array.shape, array.strides)
        )
        self.size, self._data, self._is_dense = Value(array.nitems), array.data, kind.layout == "C"

    def _address(self, index: tuple[Any, ...], kind: Any) -> Any:
        builder, strides = _BUILDER.get(), [*self._strides[:-1], self._step]
        offset: Any = sum(x * i for x, i in zip(strides, index, strict=True))
        start = builder.bitcast(self._data, ir.IntType(8).as_pointer())
        return builder.bitcast(builder.gep(start, [offset.code]), kind.as_pointer())

    @property
    def _step(self) -> Value:
        return Value(WHOLE(8)) if self._is_dense else self._strides[-1]

    def _access(self, index: Any, *stored: Any) -> Any:
        builder, (*rows, at) = _BUILDER.get(), index if isinstance(index, tuple) else (index,)
        if not isinstance(at, Tile):
            address = self._address((*rows, at), self._data.type.pointee)
            return builder.store(*_alike(*stored), address) if stored else builder.load(address)
        if self._dtype != types.float64:
            raise TypeError(f"A tile of reals needs an array of float64, not of {self._dtype}.")
        kind, codes = _vector(REAL), _alike(*stored, 0.0, wide=True)
        address = self._address((*rows, at.start), kind)
        if self._is_dense and at.end is None:
            return builder.store(codes[0], address, 8) if stored else builder.load(address, align=8)
        mask = (at.times < (at.start + WIDTH if at.end is None else at.end)).code
        name = f"{'store' if stored else 'load'}.v{WIDTH}f64.p0"
        if not self._is_dense:
            places = Tile(0).times * self._step + Value(builder.ptrtoint(address, WHOLE))
            address = builder.inttoptr(places.code, _vector(REAL.as_pointer()))
            name = f"{'scatter' if stored else 'gather'}.v{WIDTH}f64.v{WIDTH}p0"
        if stored:
            return _call(f"llvm.masked.{name}", ir.VoidType(), codes[0], address, _INDEX(8), mask)
        return _call(f"llvm.masked.{name}", kind, address, _INDEX(8), mask, codes[0])

    def __getitem__(self, index: Any) -> Value:
        return Value(self._access(index))

    def __setitem__(self, index: Any, value: Real) -> None:
        self._access(index, value)


def count(end: Real) -> Iterator[Real]:
    """Loop from zero to before ``end``: at run time, or unrolled if that is a constant."""
    if isinstance(end, int):
        yield from range(end)
        return
    with cgutils.for_range(_BUILDER.get(), end.code) as loop:
        yield Value(loop.index)


def tiles(n: Value, backward: bool = False) -> Iterator[Tile]:
    """Loop over n times. Each tile but the last is whole, and so is the tile one time after it."""
    whole = (n - 1) / WIDTH
    last = Tile(whole * WIDTH, n)
    yield from [last] * backward
    for i in count(whole):
        yield Tile((whole - 1 - i if backward else i) * WIDTH)
    yield from [last] * (not backward)


@contextmanager
def when(condition: Value) -> Iterator[None]:
    """Run a body only if a single truth value holds."""
    with _BUILDER.get().if_then(condition.code):
        yield


def while_true(condition: Callable[[], Value]) -> Iterator[None]:
    """Loop as long as a condition holds."""
    builder = _BUILDER.get()
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().code, body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test)
    builder.position_at_end(end)


def _stand_in(context: Any, kind: Any, value: Any) -> Any:
    builder = _BUILDER.get()
    if isinstance(kind, RecordType):
        return kind.cls
    if isinstance(kind, types.Array):
        return Array(context, kind, value)
    if isinstance(kind, types.BaseTuple):
        parts = cgutils.unpack_tuple(builder, value, len(kind))
        return [_stand_in(context, *pair) for pair in zip(kind, parts, strict=True)]
    wanted = types.float64 if isinstance(kind, types.Float) else types.int64
    return Value(context.cast(builder, value, kind, wanted))


def traced(function: Callable[..., Any]) -> Any:
    """Let kernels call a function of arrays, numbers and tuples. It returns reals, or nothing.

    A record stands for its class.
    """
    signature = inspect.signature(function)
    returned = signature.return_annotation
    size = len(get_args(returned))
    result = types.UniTuple(types.float64, size) if size else types.float64

    def result_type(*_: Any) -> Any:
        return types.none if returned is None else result

    vars(result_type)["__signature__"] = signature
    type_callable(function)(lambda _context: result_type)

    @lower_builtin(function, types.VarArg(types.Any))
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        token = _BUILDER.set(builder)
        try:
            pairs = zip(kinds.args, values, strict=True)
            found = function(*(_stand_in(context, *pair) for pair in pairs))
        finally:
            _BUILDER.reset(token)
        if size:
            return context.make_tuple(builder, result, [x.code for x in found])
        return context.get_dummy_value() if returned is None else found.code

    return function
