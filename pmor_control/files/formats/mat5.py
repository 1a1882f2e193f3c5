"""Check the structure of a MAT file of version 5 to 7 before compiled code walks through it.

The readers of SciPy and mat-io use a file's type codes as indices and its dimensions as sizes, so
one wrong byte can kill Python. This takes the same steps as they do, without building arrays.
"""

import math
import struct
import zlib

import numpy as np

from .entries import check_bytes

_HEADER = 128  # bytes of text, offset, version and byte order
_MATRIX, _COMPRESSED = 14, 15  # the format's codes of elements
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # of classes
_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
_MOST_BLANKS = 2**16  # elements of a struct or text with no content: the file's size bounds none


def checked_objects(data: bytes) -> dict[str, str]:
    """Check every variable, and return the class of each that is an opaque object."""
    order, objects = _byte_order(data[_HEADER - 2 : _HEADER]), {}
    position, unpacked = _HEADER, 0
    while position < len(data):
        variable, position = _variable(memoryview(data), position, order, unpacked)
        unpacked += variable.size
        name, kind = variable.matrix()
        if kind:
            objects[name] = kind
    return objects


def check_subsystem(data: bytes) -> None:
    """Check the properties of objects, which are a MAT file of their own inside a byte array."""
    order = _byte_order(data[_HEADER - 2 : _HEADER])
    (position,) = struct.unpack_from(f"{order}Q", data, 116)
    if not _HEADER <= position < len(data):
        raise ValueError("the file lacks the content of its objects")
    outer, _ = _variable(memoryview(data), position, order, 0)
    outer.matrix()
    inner = outer.last
    _variable(inner, 8, _byte_order(bytes(inner[2:4])), 0)[0].matrix()


def _byte_order(mark: bytes) -> str:
    if mark not in (b"IM", b"MI"):
        raise ValueError("it has no mark of its byte order")
    return "<" if mark == b"IM" else ">"


def _variable(data: memoryview, position: int, order: str, unpacked: int) -> tuple["_Walk", int]:
    """The variable at `position`, and where the next one starts."""
    kind, size = struct.unpack_from(f"{order}II", data, position)
    end = position + 8 + size
    if kind != _COMPRESSED:
        return _Walk(data[position:], order, size), end
    unpacker, content = zlib.decompressobj(), bytearray()
    for start in range(position + 8, min(end, len(data)), 2**16):  # each gives at most 70 MB
        content += unpacker.decompress(data[start : min(start + 2**16, end)])
        check_bytes(unpacked + len(content))
    return _Walk(memoryview(content), order, len(content)), end


class _Walk:
    """A position in one variable. `last` is the content of the element before it."""

    def __init__(self, data: memoryview, order: str, size: int) -> None:
        self._data, self._order, self._position = data, order, 0
        self.size, self.last = min(size, len(data)), data[:0]

    def matrix(self) -> tuple[str, str]:
        """Pass one array. Return its name, and its class if it is opaque."""
        tag, size = self._words(2)
        if tag != _MATRIX:
            raise ValueError(f"it has the code {tag} where an array should start")
        if not size:
            return "", ""
        flags = self._words(4)[2]
        kind, parts = flags & 0xFF, 2 if flags & 0x800 else 1
        if kind == _OPAQUE:
            name, _, opaque = self._text(), self._text(), self._text()
            self.matrix()
            return name, opaque
        shape, name = self._numbers()[:33].tolist(), self._text()
        if not 0 < len(shape) <= 32 or min(shape) < 0:  # NumPy's limit of dimensions
            raise ValueError(f"{name!r} has impossible dimensions")
        count = math.prod(shape)
        if kind in (_CELL, _STRUCT, _OBJECT, _FUNCTION):
            each = self._fields(kind)
            _check_blanks(each, count, name)
            for _ in range(1 if kind == _FUNCTION else count * each):
                self.matrix()
        elif kind == _CHAR:
            _check_blanks(len(self._numbers()), math.prod(filter(None, shape)), name)
        else:
            for _ in range(parts + 2 * (kind == _SPARSE)):
                self._numbers()
        return name, ""

    def _fields(self, kind: int) -> int:
        """How many arrays each element of a container has."""
        if kind in (_CELL, _FUNCTION):
            return 1
        if kind == _OBJECT:
            self._text()
        (length,), names = self._numbers(), self._text()
        if length < 1 and names:
            raise ValueError("a struct has fields without names")
        return len(names) // max(int(length), 1)

    def _words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{count}I", self._take(4 * count))

    def _take(self, size: int) -> memoryview:
        if self._position + size > len(self._data):
            raise ValueError("it ends in the middle of an array")
        self._position += size
        return self._data[self._position - size : self._position]

    def _numbers(self) -> np.ndarray[tuple[int, ...], np.dtype[np.int64]]:
        (tag,) = self._words(1)
        if tag >> 16:  # Up to four bytes share their place with the tag.
            tag, self.last = tag & 0xFFFF, self._take(4)[: tag >> 16]
        else:
            self.last = self._take(*self._words(1))
            self._position += -len(self.last) % 8
        if tag not in _TYPES:
            raise ValueError(f"it has the unknown type code {tag}")
        dtype = np.dtype(self._order + _TYPES[tag])
        return np.frombuffer(self.last, dtype, len(self.last) // dtype.itemsize)

    def _text(self) -> str:
        return self._numbers().tobytes().decode("latin-1")


def _check_blanks(content: int, count: int, name: str) -> None:
    if not content and count > _MOST_BLANKS:
        raise ValueError(f"{name!r} claims {count:,} elements without content")
