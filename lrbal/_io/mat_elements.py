"""A walk through a variable of a MATLAB file, v5 to v7, before SciPy reads it.

SciPy's reader calls itself for each level, until the stack overflows, and allocates what a header claims.
"""

import math
import os
import struct
import zlib
from pathlib import Path
from typing import IO, NamedTuple

from lrbal._io.variables import DEEPEST, damaged, too_deep

_FILE_HEADER = 128  # bytes
_MATRIX, _COMPRESSED = 14, 15  # the types of elements
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17  # the classes of arrays
_COMPLEX = 0x800
_CHUNK = 2**16  # bytes
_MOST_EMPTY = 10**7  # entries of an array for which the file holds nothing


class _Array(NamedTuple):
    name: str
    kind: int
    size: int
    is_complex: bool
    nonzeros: int


class _Stream:
    """The elements of one variable, unzipped as far as they are read."""

    def __init__(self, path: Path, file: IO[bytes], order: str) -> None:
        self.path = path
        self._file = file
        self._order = order
        self._unzip: zlib._Decompress | None = None
        self._ready = bytearray()
        kind, length = self.integers(file.read(8))
        self.stop = file.tell() + length
        if kind == _COMPRESSED:
            self._unzip = zlib.decompressobj()
            self.read(8)

    def integers(self, raw: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(raw) // 4}I", raw)

    def read(self, count: int) -> bytes:
        while len(self._ready) < count:
            raw = (self._unzip and self._unzip.unconsumed_tail) or self._file.read(_CHUNK)
            more = self._unzip.decompress(raw, _CHUNK) if self._unzip else raw
            if not more and (not raw or (self._unzip and self._unzip.eof)):
                raise damaged(self.path, "a variable has less data than it claims")
            self._ready += more
        part = bytes(self._ready[:count])
        del self._ready[:count]
        return part

    def element(self) -> tuple[int, bytes]:
        """The length of the next one, and the start of its data."""
        tag = self.read(8)
        kind, length = self.integers(tag)
        if kind >> 16:  # a small one lies within its tag
            return kind >> 16, tag[4 : 4 + (kind >> 16)]
        padded = length + -length % 8
        start = self.read(min(padded, _CHUNK))
        for done in range(_CHUNK, padded, _CHUNK):
            self.read(min(padded - done, _CHUNK))
        return length, start[:length]

    def header(self) -> _Array:
        flags, nonzeros = self.integers(self.read(16))[2:]
        kind = flags & 0xFF
        if kind == _OPAQUE:
            return _Array("", kind, 1, False, 0)
        shape = self.integers(self.element()[1])
        name = self.element()[1].decode("latin-1")
        return _Array(name, kind, math.prod(shape), bool(flags & _COMPLEX), nonzeros)


def require_sound(path: Path, name: str) -> None:
    """Refuse a struct or a cell that is nested too deeply, or that claims more than it holds."""
    with open(path, "rb") as file:
        found = _find(path, file, name)
        if found is None:
            return
        stream, array = found
        waiting = [_members(stream, array)]  # how many arrays are still to come, at each level
        while waiting:
            if len(waiting) > DEEPEST:
                raise too_deep(f"{name} in {path}")
            if not waiting[-1]:
                waiting.pop()
                continue
            waiting[-1] -= 1
            kind, length = stream.integers(stream.read(8))
            if kind != _MATRIX:
                raise damaged(path, f"{name} has fewer members than it claims")
            if length:
                waiting.append(_members(stream, stream.header()))


def nonzeros(path: Path, name: str) -> int:
    """At most so many entries does a variable hold."""
    with open(path, "rb") as file:
        found = _find(path, file, name)
    if found is None:
        return path.stat().st_size
    _, array = found
    return array.nonzeros if array.kind == _SPARSE else array.size


def _find(path: Path, file: IO[bytes], name: str) -> tuple[_Stream, _Array] | None:
    """None also in a file of v4, which has only plain matrices."""
    head = file.read(_FILE_HEADER)
    if 0 in head[:4]:
        return None
    while file.tell() < os.fstat(file.fileno()).st_size:
        stream = _Stream(path, file, "<" if head.endswith(b"IM") else ">")
        array = stream.header()
        if array.name == name:
            return stream, array
        file.seek(stream.stop)
    return None


def _members(stream: _Stream, array: _Array) -> int:
    """Pass over the array's own data, and count the arrays that follow as its members."""
    if array.kind == _CELL:
        return array.size
    if array.kind == _FUNCTION:
        return 1
    if array.kind == _OPAQUE:
        for _ in range(3):  # names
            stream.element()
        return 1
    if array.kind == _OBJECT:
        stream.element()  # its class
    if array.kind in (_STRUCT, _OBJECT):
        (name_length,) = stream.integers(stream.element()[1])
        held = stream.element()[0] // max(name_length, 1)
        members = array.size * held
    else:
        parts = 1 + array.is_complex + 2 * (array.kind == _SPARSE)
        held = sum(stream.element()[0] for _ in range(parts))
        members = 0
    if not held and array.size > _MOST_EMPTY:
        raise damaged(stream.path, f"an array claims {array.size} entries, and has none")
    return members
