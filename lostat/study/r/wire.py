"""Vectors in R's own serialization: version 2, in this machine's byte order.

The format is in R Internals, section 1.8. Only vectors, lists and their attributes are read.
"""

import struct
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

LOGICAL, INTEGER, DOUBLE, COMPLEX, STRING, LIST = 10, 13, 14, 15, 16, 19
NA_INTEGER = -(2**31)
NA_DOUBLE = np.array([0x7FF00000000007A2], dtype=np.uint64).view(np.float64)[0]

_SYMBOL, _PAIR, _CHARACTERS, _NULL, _REFERENCE = 1, 2, 9, 254, 255
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 8, 1 << 9, 1 << 10, 1 << 14, 1 << 15
_DTYPES = {LOGICAL: np.int32, INTEGER: np.int32, DOUBLE: np.float64, COMPLEX: np.complex128}
_INT, _TWO_INTS = struct.Struct("=i"), struct.Struct("=ii")
_HEADER = b"B\n" + struct.pack("=iii", 2, 0x040000, 0x020300)


class Vector(NamedTuple):
    """An R vector. `values` is an array, or a list of strings or of vectors, with None for NA."""

    kind: int
    values: Any
    attributes: Mapping[str, "Vector"] = {}


def dumps(vector: Vector | None) -> bytes:
    return _HEADER + b"".join(_pieces(vector))


def _pieces(vector: Vector | None) -> Iterator[bytes]:
    if vector is None:
        yield _INT.pack(_NULL)
        return
    kind, values, attributes = vector
    flags = kind | _HAS_ATTRIBUTES * bool(attributes) | _IS_OBJECT * ("class" in attributes)
    yield _TWO_INTS.pack(flags, len(values))
    if kind == LIST:
        for item in values:
            yield from _pieces(item)
    elif kind == STRING:
        yield from map(_characters, values)
    else:
        yield np.asarray(values, _DTYPES[kind]).tobytes()
    for name, value in attributes.items():
        yield _TWO_INTS.pack(_PAIR | _HAS_TAG, _SYMBOL) + _characters(name)
        yield from _pieces(value)
    if attributes:
        yield _INT.pack(_NULL)


def _characters(text: str | None) -> bytes:
    if text is None:
        return _TWO_INTS.pack(_CHARACTERS, -1)
    encoded = text.encode()
    return _TWO_INTS.pack(_CHARACTERS | _UTF_8, len(encoded)) + encoded


def loads(data: bytes) -> Vector | None:
    return _Reader(data).item()


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, len(_HEADER)
        self._symbols: list[str] = []

    def item(self) -> Any:
        flags = self._int()
        kind = flags & 255
        if kind == _NULL:
            return None
        if kind == _REFERENCE:
            return self._symbols[(flags >> 8) - 1]
        if kind == _SYMBOL:
            self._symbols.append(self.item())
            return self._symbols[-1]
        if kind == _PAIR:  # a name, its value, and the pairs that follow
            return {self.item(): self.item()} | (self.item() or {})
        length = self._int()
        if kind == _CHARACTERS:
            encoding = "latin-1" if flags & _LATIN_1 else "utf-8"
            return None if length < 0 else self._bytes(length).decode(encoding, "replace")
        values: Any
        if kind in (STRING, LIST):
            values = [self.item() for _ in range(length)]
        else:
            dtype = np.dtype(_DTYPES[kind])
            values = np.frombuffer(self._bytes(length * dtype.itemsize), dtype).copy()
        return Vector(kind, values, self.item() if flags & _HAS_ATTRIBUTES else {})

    def _int(self) -> int:
        return int(_INT.unpack(self._bytes(4))[0])

    def _bytes(self, count: int) -> bytes:
        self._at += count
        return self._data[self._at - count : self._at]
