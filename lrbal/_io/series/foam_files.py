"""OpenFOAM's field files. VTK would round them to single precision, and cannot write them."""

import re
from pathlib import Path

import numpy as np

from lrbal._base import Array
from lrbal._io.text import read_bytes
from lrbal._io.variables import damaged, reading, require_fit

_COMPONENTS = {"scalar": 1, "label": 1, "sphericalTensor": 1, "vector": 3, "symmTensor": 6, "tensor": 9}
_HEAD_BYTES = 4096
_HEADER = re.compile(rb"FoamFile\s*\{(.*?)\}", re.S)
_COMMENT = re.compile(rb"/\*.*?\*/|//[^\n]*", re.S)
_INTERNAL_FIELD = re.compile(rb"(?m)^[^/\n]*?\b(internalField)\s+")
_LIST = re.compile(rb"nonuniform\s+(?:List<(\w+)>)?\s*(?=\d)")
_LIST_START = re.compile(rb"(\d+)\s*([({])")
_UNIFORM = re.compile(rb"uniform\s+([-+.\deE()\s]+);")
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
# The entries of a boundary condition that have the units of the field, or of its gradient.
_BOUNDARY_VALUE = re.compile(
    rb"\b(value|(?:inlet|outlet|ref|freestream|uniform)Value|gradient|refGradient|p0)\s+(uniform|constant|nonuniform|\$)[^;]*;"
)


def existing(path: Path) -> Path | None:
    """It may be compressed."""
    return next((file for file in (path, path.with_name(f"{path.name}.gz")) if file.is_file()), None)


def _entries(content: bytes) -> dict[str, str]:
    """Those of the header."""
    header = _HEADER.search(content, 0, _HEAD_BYTES)
    pairs = re.findall(r'(\w+)\s+("[^"]*"|[^;]*);', header[1].decode("latin-1")) if header else []
    return dict(pairs)


def components_of(path: Path) -> int | None:
    """None unless it is a field with a value in each cell."""
    with reading(path):
        kind = re.fullmatch(r"vol(\w)(\w+)Field", _entries(read_bytes(path, _HEAD_BYTES)).get("class", "").strip())
    return _COMPONENTS.get(kind[1].lower() + kind[2]) if kind else None


class FoamFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path):
            self._content = read_bytes(path)
        entries = _entries(self._content)
        self._is_binary = entries.get("format", "").strip() == "binary"
        architecture = entries.get("arch", "")
        order = ">" if "MSB" in architecture else "<"
        self._scalar = np.dtype(order + ("f4" if "scalar=32" in architecture else "f8"))
        self._label = np.dtype(order + ("i8" if "label=64" in architecture else "i4"))

    def units(self) -> str:
        found = re.search(rb"\bdimensions\s+(\[[^\]]*\])", self._content)
        return found[1].decode("latin-1") if found else ""

    def labels(self) -> Array:
        """Of a file that is one list of them."""
        return self._only_list("label").astype(int).ravel()

    def vectors(self) -> Array:
        """Of a file that is one list of them."""
        return self._only_list("vector").astype(float)

    def _only_list(self, kind: str) -> Array:
        with reading(self.path):
            position = _HEADER.search(self._content).end()  # type: ignore[union-attr]
            position = re.compile(rb"(?m)^\s*(?=\d)").search(self._content, position).end()  # type: ignore[union-attr]
            return self._list(position, kind)[0]

    def internal_field(self) -> Array | None:
        """A row for each cell, or one for all. None if it is given by a macro or by code."""
        with reading(self.path):
            start = self._internal_start().end()
            if found := _LIST.match(self._content, start):
                values, stop = self._list(found.end(), (found[1] or b"scalar").decode())
                if b"boundaryField" not in self._content[stop:]:
                    raise damaged(self.path, "it ends early")
                return values
            if found := _UNIFORM.match(self._content, start):
                return np.array(found[1].translate(_NO_BRACKETS).split(), float)[None]
        return None

    def _internal_start(self) -> re.Match[bytes]:
        found = _INTERNAL_FIELD.search(self._content)
        if not found:
            raise damaged(self.path, "it has no internalField")
        return found

    def _list(self, position: int, kind: str) -> tuple[Array, int]:
        """The list whose length stands at `position`, and where it ends."""
        content, width = self._content, _COMPONENTS[kind]
        found = _LIST_START.match(content, position)
        if found is None and content[position : position + 1] == b"0":
            return np.empty((0, width)), position + 1
        if found is None:
            raise damaged(self.path, "a list has no length")
        count, start = int(found[1]), found.end()
        if self._is_binary and found[2] == b"(":
            dtype = self._label if kind == "label" else self._scalar
            stop = start + count * width * dtype.itemsize
            if content[stop : stop + 1] != b")":
                raise damaged(self.path, "a list does not have the length that it states")
            return np.frombuffer(content, dtype, count * width, start).reshape(count, width), stop + 1
        is_repeated = found[2] == b"{"
        end = content.find(b";", start)
        stop = content.index(b"}", start) if is_repeated else content.rindex(b")", start, end if end > 0 else None)
        values = np.array(content[start:stop].translate(_NO_BRACKETS).split(), float)
        if is_repeated:
            require_fit(self.path, (count, width), 8 * count * width)
            return np.broadcast_to(values, (count, len(values))), stop + 1
        if values.size != count * width:
            raise damaged(self.path, "a list does not have the length that it states")
        return values.reshape(count, width), stop + 1

    def with_values(self, values: Array) -> bytes:
        """This file as text, with other values in the cells, and with zero as its boundary values."""
        width = values.shape[1]
        content, start = self._content, self._internal_start()
        found = _LIST.match(content, start.end())
        stop = self._list(found.end(), (found[1] or b"scalar").decode())[1] if found else start.end()
        head = re.sub(rb"\bformat\s+binary", b"format ascii", content[: start.start(1)])
        head = re.sub(rb'\blocation\s+"[^"]*"', b'location "0"', head)
        position, tail = content.index(b";", stop) + 1, b""
        while found := _LIST.search(content, position):
            boundary, stop = self._list(found.end(), (found[1] or b"scalar").decode())
            tail += content[position : found.start()] + _text(boundary)
            position = stop
        zero = b"0" if width == 1 else b"(" + b" ".join([b"0"] * width) + b")"
        tail = _BOUNDARY_VALUE.sub(rb"\1 uniform " + zero + b";", _COMMENT.sub(b"", tail + content[position:]))
        return head + b"internalField " + _text(values) + b";" + tail


def _text(values: Array) -> bytes:
    count, width = values.shape
    kind = next(name for name, components in _COMPONENTS.items() if components == width)
    row = "{}" if width == 1 else "({})"
    lines = (row.format(" ".join(map(repr, numbers))) for numbers in values.tolist())
    return "\n".join([f"nonuniform List<{kind}>", str(count), "(", *lines, ")"]).encode()
