"""Records: objects whose fields and operations Python and the kernels share.

A field is an annotated attribute: a number, a dense array, or another record. An operation is a
method, and kernels call it through its class's table, as they would a function pointer. So a move
compiles once for every target, and only what a model uses is compiled at all. A subclass may
override an operation in Python, as a density from PyTensor does; an exception there, Ctrl-C
included, unwinds the kernels.

A kernel may point an array field at other memory, to go through a panel's series. Python
still sees the array that it assigned.
"""

import inspect
import struct
import weakref
from functools import cache, cached_property, partial
from types import FunctionType, MethodType, NoneType, UnionType
from typing import Any, ClassVar, Self, Union, cast, get_args, get_origin, get_type_hints

import numpy as np
from numba import types

from pymc_sv._internals.numba import (
    FIRST_FIELD,
    NOTHING,
    OWNER,
    TABLE,
    RecordType,
    Typed,
    bridge_to_python,
    compile_only,
    words_of,
)
from pymc_sv.kernels.jit import Function, allocating, kernel
from pymc_sv.kernels.simd.tracing import Real, constant, traced

_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean}


def _native_type(hint: Any) -> Any:
    """Return the kernels' type for an annotation; None for what only Python uses."""
    if get_origin(hint) in (Union, UnionType):
        kind = _native_type(get_args(hint)[0])
        return kind if isinstance(kind, types.Array | RecordType) else None
    if isinstance(hint, _Class):
        return RecordType(hint)
    return next(iter(getattr(hint, "__metadata__", ())), _NUMBERS.get(hint))


class _Field:
    """Writes an attribute also into its record's words. Python reads the attribute itself."""

    size = 1

    def __init__(self, name: str, kind: Any, word: int) -> None:
        self.name, self.kind, self.word = name, kind, word

    def __set__(self, record: Any, value: Any) -> None:
        if not (value is None or isinstance(value, self.kind.cls)):
            raise TypeError(f"{self.name} must be a {self.kind}, not a {type(value).__name__}.")
        record.words[self.word] = 0 if value is None else value.address
        vars(record)[self.name] = value


class _Number(_Field):
    """A number lives in the words alone, so Python sees what a kernel writes."""

    def __get__(self, record: Any, cls: Any) -> Any:
        if record is None:
            return self
        return (record.reals if self.kind is types.float64 else record.words)[self.word]

    def __set__(self, record: Any, value: Any) -> None:
        if self.kind is types.float64:
            record.reals[self.word] = value
        else:
            record.words[self.word] = int(value)


class _Array(_Field):
    """An array, which is empty for the kernels where Python has None."""

    def __init__(self, name: str, kind: Any, word: int) -> None:
        super().__init__(name, kind, word)
        self.size, self._dtype = 5 + 2 * kind.ndim, np.dtype(str(kind.dtype))
        self._pack = struct.Struct(f"{self.size}q").pack_into

    def __set__(self, record: Any, x: Any) -> None:
        layout: Any = [0] * self.size
        if x is not None:
            if not (x.dtype == self._dtype and x.ndim == self.kind.ndim and x.flags.c_contiguous):
                raise TypeError(f"{self.name} must be an {self.kind}, not {x.dtype} of {x.shape}.")
            layout = words_of(x)
        self._pack(record.words, 8 * self.word, *layout)
        vars(record)[self.name] = x


class _Operation:
    """A method that kernels can call. Its annotations are its signature."""

    def __init__(self, function: Any, jit: Any = None, by_class: bool = False) -> None:
        self.function, self._jit, self._by_class = function, jit, by_class
        self.__doc__, self._code = function.__doc__, dict[Any, tuple[Any, int]]()

    def __set_name__(self, cls: Any, name: str) -> None:
        self._cls = cls

    @cached_property
    def _hints(self) -> list[Any]:
        hints = get_type_hints(self.function, include_extras=True).values()
        special = {Any: RecordType(Record), NoneType: types.none}
        return [special.get(x) or _native_type(x) for x in hints]

    def signature(self, cls: Any = None) -> tuple[Any, tuple[Any, ...]]:
        """Return the types of the result and of the arguments, the record's first."""
        *arguments, result = self._hints
        return result, (RecordType(cls or self._cls), *arguments)

    def code(self, cls: Any) -> tuple[Any, int]:
        """Return what Python calls, and the address that kernels call; zero if there is none."""
        if self._jit is None:
            return self.function, 0
        cls = cls if self._by_class else self._cls
        if cls not in self._code:
            # A name for each class keeps their cached code in separate files.
            own, (result, arguments) = self.function, self.signature(cls)
            own = FunctionType(own.__code__, own.__globals__, f"{cls.__qualname__}.{own.__name__}")
            self._code[cls] = compile_only(self._jit(own), result(*arguments))
        return self._code[cls]

    def __get__(self, record: Any, cls: Any) -> Any:
        if record is None:
            return lambda record, *given: self.code(type(record))[0](record, *given)
        return MethodType(self.code(cls)[0], record)


class _Hook(_Operation):
    def code(self, cls: Any) -> tuple[Any, int]:
        return self.function, NOTHING


class _Marker:
    """A decorator of methods, which leaves their type as it is written."""

    def __init__(self, kind: type[_Operation], **options: Any) -> None:
        self._make: Any = partial(kind, **options)

    def __call__(self, function: Function) -> Function:
        return cast(Function, self._make(function))


# An operation written in Python, or left to subclasses; and one that does nothing until overridden.
virtual, hook = _Marker(_Operation), _Marker(_Hook)
# A kernel; and one compiled anew for each subclass, whose class it traces.
compiled = _Marker(_Operation, jit=kernel)
specialised = _Marker(_Operation, jit=kernel, by_class=True)
# A kernel that comes to own arrays.
allocating_operation = _Marker(_Operation, jit=allocating)

_CLASSES: weakref.WeakSet[Any] = weakref.WeakSet()


def _clear_tables() -> None:
    for cls in _CLASSES:
        cls.addresses[:] = 0


class _Class(type):
    """Lets a method be replaced after kernels have called it."""

    def __setattr__(cls, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in getattr(cls, "operations", ()):
            _clear_tables()

    def __delattr__(cls, name: str) -> None:
        super().__delattr__(name)
        _clear_tables()

    def __getattr__(cls, name: str) -> Any:
        # Pickles and the cache find the classes of `Record.of` by name.
        if name.startswith("of_") and name[3:].isdigit():
            return cls.of(int(name[3:]))
        raise AttributeError(f"{cls.__name__} has no attribute '{name}'.")


@traced
def size_of(record: Any) -> Real:
    """Return, as a constant of the compiled code, the size given to :meth:`Record.of`."""
    return constant(record.unrolled)


class Record(Typed, metaclass=_Class):
    """The base of all records. Numbers start at zero, or at their class's default."""

    fields: ClassVar[dict[str, _Field]] = {}
    operations: ClassVar[dict[str, tuple[int, _Operation]]] = {}
    unrolled: ClassVar[int]
    addresses: ClassVar[np.ndarray]
    _defaults: ClassVar[dict[str, Any]] = {}
    _size: ClassVar[int] = FIRST_FIELD
    __slots__ = ("address", "reals", "words")

    def __init_subclass__(cls) -> None:
        own, fields, defaults = dict(vars(cls)), dict(cls.fields), dict(cls._defaults)
        for name, hint in inspect.get_annotations(cls).items():
            if name not in fields and (kind := _native_type(hint)) is not None:
                make = {types.Array: _Array, RecordType: _Field}.get(type(kind), _Number)
                fields[name] = make(name, kind, cls._size)
                cls._size += fields[name].size
                defaults |= {name: None} if NoneType in get_args(hint) else {}
        for name, field in fields.items():
            defaults |= {name: own[name]} if name in own else {}
            setattr(cls, name, field)
        operations = dict(cls.operations)
        for name, value in own.items():
            if isinstance(value, _Operation):
                operations.setdefault(name, (len(operations), value))
        cls.fields, cls._defaults, cls.operations = fields, defaults, operations
        cls.addresses = np.zeros((len(operations), 2), np.int64)
        cls.register()
        _CLASSES.add(cls)

    @classmethod
    @cache
    def of(cls, size: int) -> type[Self]:
        """Return a subclass whose specialised operations are compiled for one size."""
        names = {"__qualname__": f"{cls.__qualname__}.of_{size}", "__module__": cls.__module__}
        return cast(Any, _Class(cls.__name__, (cls,), names | {"unrolled": size}))

    def __new__(cls, *_: Any, **__: Any) -> Self:
        """Allocate the words."""
        record: Any = super().__new__(cls)
        words = np.zeros(cls._size, np.int64)
        words[OWNER], words[TABLE] = id(record), cls.addresses.ctypes.data
        record.address, record.words = words.ctypes.data, words.data
        record.reals = words.view(float).data
        for name, value in cls._defaults.items():
            setattr(record, name, value)
        return record

    def __init__(self, **values: Any) -> None:
        self.__setstate__(values)

    def __getstate__(self) -> dict[str, Any]:
        numbers = [name for name, field in self.fields.items() if isinstance(field, _Number)]
        return vars(self) | {name: getattr(self, name) for name in numbers}

    def __setstate__(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def resolve(self, slot: int) -> None:
        """Fill an entry of the table, when a kernel first calls it."""
        cls, name = type(self), list(self.operations)[slot]
        method, address = inspect.getattr_static(cls, name), 0
        if isinstance(method, _Operation):
            method, address = method.code(cls)
        if not address:
            _, arguments = self.operations[name][1].signature()
            erased = [RecordType(Record) if isinstance(x, RecordType) else x for x in arguments]
            address = bridge_to_python(erased)
        cls.addresses[slot] = address, id(method)
