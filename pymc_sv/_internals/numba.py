"""Numba's private options and modules, and how compiled code reads and calls a record.

A record is the address of 8-byte words: its Python object, its class's table of operations, the
Python function being called, and then its fields as Numba lays them out. The table has two words
for each operation: the address of its code, and any Python function that this code stands for.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, event
from numba.core.dispatcher import Dispatcher
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, ConcreteTemplate, signature

__all__ = ["Dispatcher", "cgutils"]

OWNER, TABLE, CALLEE, FIRST_FIELD = range(4)
# In place of an address: the operation is not compiled yet, or it does nothing.
UNRESOLVED, NOTHING = range(2)
_WORD, _POINTER = ir.IntType(64), ir.IntType(8).as_pointer()


def jit(function: Callable[..., Any], allocates: bool, has_entry: bool = True, **more: Any) -> Any:
    """Compile lazily and cache on disk. Only with an entry can Python call the result."""
    options = {"_nrt": allocates, "no_cpython_wrapper": not has_entry, "no_cfunc_wrapper": True}
    return numba.njit(cache=True, error_model="numpy", **options, **more)(function)


def compile_only(dispatcher: Any, kinds: Any) -> tuple[Callable[..., Any], int]:
    """Compile one signature; return what Python calls, and the code's address.

    Numba would take microseconds to find each record's type, so the arguments are checked here.
    """
    dispatcher.compile(kinds)
    entry, each = dispatcher.overloads[kinds.args].entry_point, list(enumerate(kinds.args))
    arrays = [(i, np.dtype(str(x.dtype)), x.ndim) for i, x in each if isinstance(x, types.Array)]
    records = [(i, x.cls) for i, x in each if isinstance(x, RecordType)]

    def call(*given: Any) -> Any:
        for i, dtype, ndim in arrays:
            x = given[i]
            if not (x.dtype == dtype and x.ndim == ndim and x.flags.carray):
                raise TypeError(f"Argument {i} of {dispatcher.__name__} is no {kinds.args[i]}.")
        for i, cls in records:
            if not isinstance(given[i], cls):
                raise TypeError(f"Argument {i} of {dispatcher.__name__} is no {cls.__name__}.")
        return entry(*given)

    return call, _address(dispatcher, kinds)


@contextmanager
def on_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call ``action`` whenever Numba starts to compile what its cache lacks."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            action()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _address(dispatcher: Any, kinds: Any) -> int:
    compiled = dispatcher.overloads[kinds.args]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


class Typed:
    """Lets Numba take the instances of a class as records."""

    @classmethod
    def register(cls) -> None:
        """Give the class its type."""
        cls._numba_type_ = RecordType(cls)  # type: ignore[attr-defined]


class RecordType(types.Type):
    """The type of a record, or of any subclass's."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls
        super().__init__(cls.__qualname__)

    @property
    def key(self) -> Any:
        """What makes two types one."""
        return self.cls

    def can_convert_to(self, context: Any, other: Any) -> Any:
        """Let a record stand where its base is wanted."""
        is_base = isinstance(other, RecordType) and issubclass(self.cls, other.cls)
        return Conversion.safe if is_base else None


@extending.register_model(RecordType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


def _word(builder: Any, words: Any, index: int, kind: Any = _WORD) -> Any:
    return builder.bitcast(builder.gep(words, [_WORD(index)]), kind.as_pointer())


@extending.unbox(RecordType)
def _unbox(kind: Any, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "address")
    words = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return extending.NativeValue(words)


@extending.box(RecordType)
def _box(kind: Any, words: Any, c: Any) -> Any:
    c.pyapi.incref(owner := c.builder.load(_word(c.builder, words, OWNER, _POINTER)))
    return owner


extending.lower_cast(RecordType, RecordType)(lambda context, builder, old, new, words: words)

for _test, _is_absent in ((bool, cgutils.is_not_null), (operator.not_, cgutils.is_null)):
    extending.type_callable(_test)(
        lambda context: lambda x: types.boolean if isinstance(x, RecordType) else None
    )
    extending.lower_builtin(_test, RecordType)(
        lambda context, builder, kinds, values, test=_is_absent: test(builder, values[0])
    )


@cache
def _operation(slot: int, result: Any, arguments: Any, kind: Any) -> Any:
    case, key = signature(result, *arguments, recvr=kind), ("record", slot, result, arguments, kind)
    extending.lower_builtin(key, RecordType, types.VarArg(types.Any))(
        lambda context, builder, kinds, values: _call(context, builder, slot, kinds, values)
    )
    return types.BoundFunction(
        type("Call", (ConcreteTemplate,), {"key": key, "cases": [case]}), kind
    )


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        if name in kind.cls.fields:
            return kind.cls.fields[name].kind
        if name in kind.cls.operations:
            slot, declared = kind.cls.operations[name]
            result, (_, *arguments) = declared.signature()
            return _operation(slot, result, tuple(arguments), kind)
        return None


def _field(context: Any, builder: Any, kind: Any, words: Any, name: str) -> tuple[Any, Any]:
    field = kind.cls.fields[name]
    return field.kind, _word(builder, words, field.word, context.get_data_type(field.kind))


@extending.lower_getattr_generic(RecordType)
def _read(context: Any, builder: Any, kind: Any, words: Any, name: str) -> Any:
    return context.unpack_value(builder, *_field(context, builder, kind, words, name))


@extending.lower_setattr_generic(RecordType)
def _write(context: Any, builder: Any, kinds: Any, values: Any, name: str) -> None:
    kind, place = _field(context, builder, kinds.args[0], values[0], name)
    context.pack_value(builder, kind, context.cast(builder, values[1], kinds.args[1], kind), place)


def _pass_on_failure(context: Any, builder: Any, returned: Any) -> None:
    """Unwind every kernel if Python has raised, as it does on Ctrl-C."""
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, returned)):
        context.call_conv.return_exc(builder)


def _call(context: Any, builder: Any, slot: int, kinds: Any, values: Any) -> Any:
    words, convention, result = values[0], context.call_conv, kinds.return_type
    table = builder.load(_word(builder, words, TABLE, _WORD.as_pointer()))
    entry = _word(builder, table, 2 * slot)
    with cgutils.if_unlikely(builder, builder.icmp_signed("==", builder.load(entry), _WORD(0))):
        python, owner = context.get_python_api(builder), _word(builder, words, OWNER, _POINTER)
        number = python.long_from_ssize_t(_WORD(slot))
        returned = python.call_method(builder.load(owner), "resolve", (number,))
        _pass_on_failure(context, builder, returned)
        python.decref(returned)
    found = cgutils.alloca_once(builder, context.get_value_type(result), zfill=True)
    with builder.if_then(builder.icmp_signed("!=", builder.load(entry), _WORD(NOTHING))):
        builder.store(
            builder.load(_word(builder, table, 2 * slot + 1)), _word(builder, words, CALLEE)
        )
        kind = convention.get_function_type(result, kinds.args).as_pointer()
        code = builder.inttoptr(builder.load(entry), kind)
        status, value = convention.call_function(builder, code, result, kinds.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        builder.store(value, found)
    return builder.load(found)


@extending.intrinsic
def _call_python(_: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        python, given = context.get_python_api(builder), cgutils.unpack_tuple(builder, values[0])
        environment = context.get_env_manager(builder)
        objects = []
        for kind, value in zip(arguments, given, strict=True):
            context.nrt.incref(builder, kind, value)
            objects.append(python.from_native_value(kind, value, environment))
            _pass_on_failure(context, builder, objects[-1])
        callee = builder.load(_word(builder, given[0], CALLEE, _POINTER))
        returned = python.call_function_objargs(callee, objects)
        for each in objects:
            python.decref(each)
        _pass_on_failure(context, builder, returned)
        number = cgutils.alloca_once(builder, ir.DoubleType(), zfill=True)
        with builder.if_then(builder.icmp_unsigned("!=", returned, python.borrow_none())):
            builder.store(python.float_as_double(returned), number)
        python.decref(returned)
        with cgutils.if_unlikely(builder, python.c_api_error()):
            context.call_conv.return_exc(builder)
        return builder.load(number)

    return types.float64(arguments), generate


def _in_python(arguments: Any) -> float:
    return _call_python(arguments)


_BRIDGE = jit(_in_python, allocates=True)


def bridge_to_python(arguments: Any) -> int:
    """Return the address of code that hands such arguments to a record's Python function."""
    # A tuple is passed as its elements are.
    kinds = types.float64(types.Tuple(arguments))
    _BRIDGE.compile(kinds)
    return _address(_BRIDGE, kinds)


# An array is passed as words. Code ignores any beyond its own, so one call fits every signature.
_MOST_WORDS = 96
_VECTOR = types.float64[::1]
_RESULT = types.UniTuple(_VECTOR, 1)


def words_of(x: np.ndarray) -> tuple[int, ...]:
    """Return an array as Numba lays it out. The caller must keep it alive."""
    return 0, id(x), x.size, x.itemsize, x.ctypes.data, *x.shape, *x.strides


def native_call(dispatcher: Any, arrays: Sequence[Any]) -> np.ndarray | None:
    """Return what :func:`call_native` needs, if such code takes a vector and these arrays."""
    if not all(type(x) is np.ndarray for x in arrays):
        return None
    # Code that takes *args has them as one tuple, which is passed as its elements are.
    kinds, overloads = (_VECTOR, *map(numba.typeof, arrays)), dispatcher.overloads
    found = overloads.get(kinds) or overloads.get((types.BaseTuple.from_types(kinds),))
    words = [word for x in arrays for word in words_of(x)]
    if not found or found.signature.return_type != _RESULT or len(words) > _MOST_WORDS:
        return None
    words += [0] * (_MOST_WORDS - len(words))
    return np.array([_address(dispatcher, found.signature), *words], np.int64)


@extending.intrinsic
def call_native(_: Any, native: Any, z: Any) -> Any:
    """Call another dispatcher's code, whose result is a tuple of one vector."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        words, convention = (
            context.make_array(native)(context, builder, values[0]).data,
            context.call_conv,
        )
        kinds = _VECTOR, types.UniTuple(types.int64, _MOST_WORDS)
        kind = convention.get_function_type(_RESULT, kinds).as_pointer()
        rest = builder.load(_word(builder, words, 1, ir.ArrayType(_WORD, _MOST_WORDS)))
        code = builder.inttoptr(builder.load(words), kind)
        status, value = convention.call_function(builder, code, _RESULT, kinds, (values[1], rest))
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return _RESULT(native, _VECTOR), generate
