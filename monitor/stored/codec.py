"""Checkpoints as MessagePack, and the copying of fields between the schema and the classes that use it."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from inspect import signature
from typing import Any, TypeVar, get_origin

import msgspec
import numpy as np
from scipy.sparse import csr_array

from monitor.stored import VERSION, format1
from monitor.stored.schema import Checkpoint

Stored = TypeVar("Stored", bound=msgspec.Struct)
Loaded = TypeVar("Loaded")
Converters = dict[type, Callable[[Any], Any]]


class UnreadableError(ValueError):
    """The bytes are not a state that this version can hold."""


def encode(stored: msgspec.Struct) -> bytes:
    """The format's version, then the struct."""
    return msgspec.msgpack.encode((VERSION, stored), enc_hook=_encode_array)


def decode(data: bytes, kind: type[Stored]) -> Stored:
    """What `encode` was given. A checkpoint may be of an earlier format. Raises UnreadableError."""
    try:
        version, body = msgspec.msgpack.decode(data, type=tuple[int, msgspec.Raw])
        if version == 1 and kind is Checkpoint:
            body = msgspec.Raw(_pack(format1.checkpoint(body, lambda grid: _pack((VERSION, grid)))))
        elif version != VERSION:
            raise ValueError(f"it has format {version}")
        return msgspec.msgpack.decode(body, type=kind, dec_hook=_decode_array)
    except (ValueError, TypeError, LookupError, AttributeError, SyntaxError, RecursionError) as error:
        raise UnreadableError(f"{type(error).__name__}: {error}") from error


class Translation:
    """Copies fields between structs of the schema and other classes, by their names and through `converters`.

    A converter is chosen by a value's class. `pairs` of a class and its struct need none, nor do lists of them.
    `renamed` gives the name that a stored field has in the classes, where it differs.
    """

    def __init__(self, pairs: dict[type, type[msgspec.Struct]], converters: Converters, **renamed: str) -> None:
        self._converters: Converters = {list: self._converted_each}
        for kind, struct in pairs.items():
            self._converters |= {kind: partial(self.store, struct), struct: partial(self.load, kind)}
        self._converters |= converters
        self._renamed = renamed

    def store(self, struct: type[Stored], /, *sources: object, **given: Any) -> Stored:
        """With the `given` fields, and each of the others from the first source that has one of that name."""
        for stored in struct.__struct_fields__:
            if stored not in given:
                name = self._renamed.get(stored, stored)
                given[stored] = getattr(next((one for one in sources if hasattr(one, name)), None), name)
        return struct(**{name: self.converted(value) for name, value in given.items()})

    def load(self, kind: Callable[..., Loaded], /, *structs: msgspec.Struct, **given: Any) -> Loaded:
        """With the `given` arguments, and those of its others that the structs have."""
        found = {self._renamed.get(name, name): getattr(one, name) for one in structs for name in one.__struct_fields__}
        return kind(
            **{name: self.converted(found[name]) for name in _arguments(kind) & found.keys() - given.keys()} | given
        )

    def converted(self, value: Any) -> Any:
        return convert(value) if (convert := self._converters.get(type(value))) else value

    def _converted_each(self, values: Iterable[Any]) -> list[Any]:
        return [self.converted(value) for value in values]


PLAIN = Translation({}, {})


@cache
def _arguments(kind: Callable[..., object]) -> frozenset[str]:
    return frozenset(signature(kind).parameters)


def _pack(plain: object) -> bytes:
    return msgspec.msgpack.encode(plain, enc_hook=_encode_array)


def _encode_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, csr_array):
        return value.shape, value.data, value.indices, value.indptr
    if not isinstance(value, np.ndarray) or value.dtype.hasobject:
        raise TypeError(f"a {type(value).__qualname__} cannot be stored")
    order = "F" if np.isfortran(value) else "C"  # it decides the order of BLAS's sums, and so their last digits
    return value.dtype.str, value.shape, order, value.tobytes(order)  # type: ignore[arg-type]


def _decode_array(kind: type, value: Any) -> Any:
    if (get_origin(kind) or kind) is csr_array:
        return csr_array(tuple(_decode_array(np.ndarray, part) for part in value[1:]), shape=tuple(value[0]))
    dtype, shape, order, data = value
    return np.frombuffer(data, dtype).reshape(shape, order=order).copy(order)
