"""A kernel's whole state behind one address.

A frame holds every array, function and other frame that is put into it, so what a kernel reaches lives as long as the
frame does. Kernels call each other through a frame's hooks, so that only the parts that a run uses are compiled.
"""

import array
import ctypes
import typing
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from .checks import Array
from .jit import kernel, kernel_address
from .native import call_python, emit_call
from .views import ViewType, packed

_WORD = ir.IntType(64)
_HOOK = types.UniTuple(types.int64, 2)


class FrameType(types.Type):
    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields  # by name, the first word and the type
        super().__init__(f"{name}({', '.join(f'{field}: {kind}' for field, (_, kind) in fields.items())})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name.partition("(")[0], ()


@register_model(FrameType)
class _FrameModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frame_type: FrameType) -> None:
        super().__init__(manager, frame_type, _WORD)


@unbox(FrameType)
def _unbox(frame_type: FrameType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "address")
    word = c.pyapi.long_as_longlong(address)
    c.pyapi.decref(address)
    return NativeValue(word)


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = FrameType

    def generic_resolve(self, frame_type: FrameType, name: str) -> Any:
        return frame_type.fields[name][1] if name in frame_type.fields else None


def _word_pointer(builder: Any, address: Any, word: int, kind: Any = _WORD) -> Any:
    return builder.gep(builder.inttoptr(address, kind.as_pointer()), [_WORD(word)], inbounds=True)


@lower_getattr_generic(FrameType)
def load_field(context: Any, builder: Any, frame_type: FrameType, address: Any, name: str) -> Any:
    first, kind = frame_type.fields[name]
    if kind == types.float64:
        return builder.load(_word_pointer(builder, address, first, ir.DoubleType()))
    words = [builder.load(_word_pointer(builder, address, first + word)) for word in range(_word_count(kind))]
    if isinstance(kind, ViewType):
        return packed(builder, *words)
    if kind == types.boolean:
        return builder.icmp_unsigned("!=", words[0], _WORD(0))
    return cgutils.pack_array(builder, words) if kind == _HOOK else words[0]


@lower_setattr_generic(FrameType)
def _store_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    first, kind = signature.args[0].fields[name]
    if not isinstance(kind, types.Number | types.Boolean):
        raise TypeError(f"a kernel may set only a frame's numbers, not {name}")
    value = context.cast(builder, arguments[1], signature.args[1], types.int64 if kind == types.boolean else kind)
    builder.store(value, _word_pointer(builder, arguments[0], first, value.type))


def _word_count(kind: Any) -> int:
    return kind.dimensions + 1 if isinstance(kind, ViewType) else 1 + (kind == _HOOK)


@kernel()
def _call_python(identity: int) -> None:
    call_python(identity)


class Hook:
    """Work that a kernel has done by `run`: a Python function of no arguments, or a kernel on a frame.

    With no `frame`, a kernel gets the frame that holds the hook. `signature` compiles it for a more exact type.
    """

    def __init__(self, work: Callable[..., Any], frame: "Frame | None" = None, signature: Any = None) -> None:
        self.work, self.frame, self._signature = work, frame, signature

    def words(self, holder: "Frame") -> tuple[int, int]:
        if not hasattr(self.work, "py_func"):
            return kernel_address(_call_python, types.int64), id(self.work)
        frame = self.frame or holder
        return kernel_address(self.work, self._signature or frame.numba_type), frame.address


@intrinsic
def run(typing_context: Any, hook: Any) -> Any:
    """Do a hook's work, if it has any. Its exceptions pass through."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry, argument = cgutils.unpack_tuple(builder, arguments[0])
        with builder.if_then(cgutils.is_not_null(builder, entry)):
            emit_call(context, builder, entry, types.none(types.int64), [argument])
        return context.get_dummy_value()

    return types.none(_HOOK), generate


@intrinsic
def is_set(typing_context: Any, hook: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.is_not_null(builder, builder.extract_value(arguments[0], 0))

    return types.boolean(_HOOK), generate


@kernel()
def _run(entry: int, argument: int) -> None:
    run((entry, argument))


_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean}


def _field_type(annotation: Any) -> Any:
    if typing.get_origin(annotation) is typing.Annotated:
        return annotation.__metadata__[0]
    if annotation in (Hook, Hook | None):
        return _HOOK
    if annotation in _NUMBERS:
        return _NUMBERS[annotation]
    return annotation.numba_type


def _number_property(word: int, kind: Any) -> property:
    memory, convert = ("_floats", float) if kind == types.float64 else ("_words", int if kind == types.int64 else bool)

    def put(frame: "Frame", value: Any) -> None:
        frame.__dict__[memory][word] = convert(value)

    return property(lambda frame: convert(frame.__dict__[memory][word]), put)


class _Held:
    """A field that points to something. Reading it finds the object itself, in the frame's `__dict__`."""

    def __init__(self, name: str, word: int, kind: Any) -> None:
        self.name, self.word, self.kind = name, word, kind


class _HeldView(_Held):
    def __get__(self, frame: "Frame", owner: type) -> Array:
        values = frame.__dict__.get(self.name)
        return np.zeros((0,) * self.kind.dimensions, self.kind.stored_as) if values is None else values

    def __set__(self, frame: "Frame", values: Any) -> None:
        kind, words, word = self.kind, frame._words, self.word
        if values.dtype != kind.stored_as or values.ndim != kind.dimensions:
            raise TypeError(f"{self.name} takes a {kind}, got {values.ndim} dimensions of {values.dtype}")
        # from_buffer refuses memory that is strided or read-only.
        words[word] = ctypes.addressof(ctypes.c_char.from_buffer(values)) if values.size else 0
        for length in values.shape:
            word += 1
            words[word] = length
        frame.__dict__[self.name] = values


class _HeldHook(_Held):
    def __set__(self, frame: "Frame", hook: Hook | None) -> None:
        frame._words[self.word], frame._words[self.word + 1] = hook.words(frame) if hook else (0, 0)
        frame.__dict__[self.name] = hook


class _HeldFrame(_Held):
    def __set__(self, frame: "Frame", other: "Frame") -> None:
        frame._words[self.word] = other.address
        frame.__dict__[self.name] = other


class Frame:
    """Subclasses declare fields by annotation: float, int, bool, the kinds in `views`, `Hook`, or another frame.

    Python and kernels read and write the same numbers. A field that was not given is zero, empty or does nothing.
    """

    numba_type: ClassVar[FrameType]
    _numba_type_: ClassVar[FrameType]  # where Numba looks
    _blank: ClassVar[array.array]

    def __init_subclass__(cls) -> None:
        fields = dict(cls.numba_type.fields) if hasattr(cls, "numba_type") else {}  # a base's fields come first
        word = sum(_word_count(kind) for _, kind in fields.values())
        for name, annotation in cls.__annotations__.items():
            kind = _field_type(annotation)
            if kind in _NUMBERS.values():
                setattr(cls, name, _number_property(word, kind))
            else:
                held = _HeldView if isinstance(kind, ViewType) else _HeldHook if kind == _HOOK else _HeldFrame
                setattr(cls, name, held(name, word, kind))
            fields[name] = word, kind
            word += _word_count(kind)
        cls.numba_type = cls._numba_type_ = FrameType(cls.__name__, fields)
        cls._blank = array.array("q", bytes(8 * word))

    def __init__(self, **fields: Any) -> None:
        self._words = self._blank[:]
        self._floats = memoryview(self._words).cast("B").cast("d")
        self.address = self._words.buffer_info()[0]
        for name, value in fields.items():
            setattr(self, name, value)

    def __reduce__(self) -> Any:
        raise TypeError("a frame holds addresses, so it cannot be copied or pickled")

    def cell(self, name: str) -> Array:
        """A number field as an array of one entry, through which a hook can reach it without holding the frame."""
        word, kind = self.numba_type.fields[name]
        return np.frombuffer(self._words, float if kind == types.float64 else np.int64, 1, 8 * word)

    def run(self, hook: str) -> None:
        """Do the work of one of this frame's hooks, from Python."""
        word = self.numba_type.fields[hook][0]
        _run(self._words[word], self._words[word + 1])


def frame_reader(frame_class: type[Frame]) -> Any:
    """An intrinsic address -> frame."""

    def define(typing_context: Any, address: Any) -> Any:
        return frame_class.numba_type(types.int64), lambda context, builder, signature, arguments: arguments[0]

    return intrinsic(define)
