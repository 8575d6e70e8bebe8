"""The engine's object graph as MessagePack. Only the classes of `schema.CLASSES` come back, and only as data.

None, booleans, numbers, text and bytes stand for themselves. Anything else is a list that begins with its kind's name.
These are numbered as they end, and `["=", number]` is the same object again, so that what was shared stays shared.
"""

from collections import Counter, deque
from collections.abc import Callable
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
from scipy import sparse

from monitor.service.store.schema import CLASSES, MIGRATIONS, VERSION, fields_of

_PLAIN = frozenset({type(None), bool, int, float, str, bytes})
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS = {kind.__name__: kind for kind in (dict, Counter)}
_SPARSE = {kind.__name__: kind for kind in (sparse.csr_array, sparse.csc_array)}
_NAMES: dict[type, str] = {
    kind: name for table in (_COLLECTIONS, _MAPPINGS, _SPARSE, CLASSES) for name, kind in table.items()
}


class UnreadableError(ValueError):
    """The bytes are not a state that this version can hold."""


def encode(root: object) -> bytes:
    """Raises TypeError for an object that the schema does not name."""
    numbers: dict[int, int] = {}
    alive: list[object] = []  # An id is only unique while its object lives.

    def node(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) in numbers:
            return "=", numbers[id(value)]
        parts = _parts(value, node)
        numbers[id(value)] = len(alive)
        alive.append(value)
        return parts

    return msgspec.msgpack.encode((VERSION, node(root)))


def decode(data: bytes) -> Any:
    """What `encode` was given, in this version or an earlier one. Raises UnreadableError."""
    made: list[object] = []

    def value(node: Any) -> Any:
        if type(node) is not list:
            return node
        if node[0] == "=":
            return made[node[1]]
        whole = _whole(node[0], node[1:], value, version)
        made.append(whole)
        return whole

    try:
        version, root = msgspec.msgpack.decode(data)
        return value(root)
    except (msgspec.DecodeError, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise UnreadableError(f"{type(error).__name__}: {error}") from error


def _parts(value: Any, node: Callable[[Any], Any]) -> tuple[Any, ...]:
    kind: Any = type(value)
    name = _NAMES.get(kind)
    if name in CLASSES:
        fields = fields_of(kind)
        for extra in getattr(value, "__dict__", {}).keys() - fields:
            if not isinstance(getattr(kind, extra, None), cached_property) and extra not in _transient(kind):
                raise TypeError(f"{name}.{extra} is not a field, and would be lost")
        return name, {field: node(getattr(value, field)) for field in fields}
    if name in _COLLECTIONS:
        return name, [node(member) for member in value]
    if name in _MAPPINGS:
        return name, [(node(key), node(member)) for key, member in value.items()]
    if name in _SPARSE:
        return name, value.shape, [node(part) for part in (value.data, value.indices, value.indptr)]
    if kind is deque:
        return "deque", value.maxlen, [node(member) for member in value]
    return _numbers(value)


def _numbers(value: Any) -> tuple[Any, ...]:
    kind = type(value)
    if kind is np.ndarray and not value.dtype.hasobject:
        # The order in memory decides the order of BLAS's sums, and so their last digits.
        order = "F" if np.isfortran(value) else "C"
        return "array", value.dtype.str, value.shape, order, value.tobytes(order)
    if isinstance(value, np.generic):
        return "scalar", value.dtype.str, value.tobytes()
    if kind is complex:
        return "complex", value.real, value.imag
    raise TypeError(f"{kind.__module__}.{kind.__qualname__} is not among the stored classes")


def _transient(kind: type) -> tuple[str, ...]:
    return getattr(kind, "TRANSIENT", ())


def _whole(name: str, parts: list[Any], value: Callable[[Any], Any], version: int) -> Any:
    match name, parts:
        case "array", [dtype, shape, order, data]:
            return np.frombuffer(data, dtype).reshape(shape, order=order).copy(order)
        case "scalar", [dtype, data]:
            return np.frombuffer(data, dtype)[0]
        case "deque", [longest, members]:
            return deque(map(value, members), longest)
        case "complex", [real, imaginary]:
            return complex(real, imaginary)
        case _, [members] if name in _COLLECTIONS:
            return _COLLECTIONS[name](map(value, members))
        case _, [pairs] if name in _MAPPINGS:
            return _MAPPINGS[name]({value(key): value(member) for key, member in pairs})
        case _, [shape, arrays] if name in _SPARSE:
            return _SPARSE[name](tuple(map(value, arrays)), shape=tuple(shape))
    fields = {field: value(member) for field, member in parts[0].items()}
    for older in range(version, VERSION):
        if migrate := MIGRATIONS[older].get(name):
            migrate(fields)
    return _instance(CLASSES[name], fields)


def _instance(kind: Any, fields: dict[str, Any]) -> Any:
    if differing := fields.keys() ^ set(fields_of(kind)):
        raise ValueError(f"{kind.__name__} differs in {', '.join(sorted(differing))}")
    if issubclass(kind, (tuple, msgspec.Struct)):
        return kind(**fields)
    instance = object.__new__(kind)
    for field, member in fields.items():
        object.__setattr__(instance, field, member)
    return instance
