"""PETSc's binary format, read without PETSc.

A header does not record the scalar type. It is the one with which the object ends where the next one
starts, or where the file does.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lrbal._base import Array
from lrbal._io.variables import Catalog, Variable, compressed, damaged, reading, require_fit

_MAT, _VEC, _DENSE = 1211216, 1211214, -1
# Single-precision complex is as long as double precision, and is taken for that.
_SCALARS = (">f8", ">c16", ">f4")


def integer_type(head: bytes) -> str | None:
    """None if this is no PETSc file."""
    return next((f">i{size}" for size in (4, 8) if int.from_bytes(head[:size], "big") in (_MAT, _VEC)), None)


@dataclass(frozen=True)
class Stored:
    """A Mat or a Vec in a file."""

    path: Path
    start: int  # of what follows the header
    shape: tuple[int, ...]
    entries: int  # of a sparse matrix, and else _DENSE
    integer: np.dtype
    scalar: np.dtype

    @property
    def stop(self) -> int:
        if self.entries == _DENSE:
            return self.start + self.shape[0] * self._width * self.scalar.itemsize
        return self.start + (self.shape[0] + self.entries) * self.integer.itemsize + self.entries * self.scalar.itemsize

    @property
    def _width(self) -> int:
        return self.shape[1] if len(self.shape) == 2 else 1

    def row_vectors(self) -> list["Stored"]:
        """The rows of a dense Mat."""
        size = self._width * self.scalar.itemsize
        return [
            replace(self, start=self.start + k * size, shape=self.shape[1:])
            for k in range(self.shape[0] if size else 0)
        ]

    def rows(self, rows: slice) -> Any:
        first, last, _ = rows.indices(self.shape[0])
        with reading(self.path):
            if self.entries == _DENSE:
                values = self._read(self.start, first * self._width, last * self._width, self.scalar)
                return values.reshape(last - first, *self.shape[1:])
            require_fit(self.path, self.shape, 8 * self.shape[1] * (last - first) // max(self.shape[0], 1))
            before = sum(
                int(self._read(self.start, k, min(k + 2**22, first), self.integer).sum())
                for k in range(0, first, 2**22)
            )
            pointers = np.r_[0, np.cumsum(self._read(self.start, first, last, self.integer))]
            after = before + int(pointers[-1])
            if not 0 <= before <= after <= self.entries or (last == self.shape[0] and after != self.entries):
                raise damaged(self.path, "its row lengths do not add up to its number of entries")
            start = self.start + self.shape[0] * self.integer.itemsize
            columns = self._read(start, before, after, self.integer)
            values = self._read(start + self.entries * self.integer.itemsize, before, after, self.scalar)
            return compressed("csr", values, columns, pointers, (last - first, self.shape[1]))

    def _read(self, start: int, first: int, last: int, dtype: np.dtype) -> Array:
        require_fit(self.path, (last - first,), 2 * (last - first) * dtype.itemsize)
        values = np.fromfile(self.path, dtype, last - first, offset=start + first * dtype.itemsize)
        if len(values) < last - first:
            raise damaged(self.path, "it ends early")
        return values.astype(dtype.newbyteorder("="))


def objects(path: Path) -> list[Stored]:
    size, position, found = path.stat().st_size, 0, []
    with open(path, "rb") as file:
        integer = np.dtype(integer_type(file.read(8)))

        def header(start: int) -> list[int]:
            file.seek(min(start, size))
            return np.frombuffer(file.read(4 * integer.itemsize).ljust(4 * integer.itemsize), integer).tolist()

        while position < size:
            kind, rows, columns, entries = header(position)
            shape, entries = ((rows,), _DENSE) if kind == _VEC else ((rows, columns), entries)
            start = position + 2 * len(shape) * integer.itemsize
            options = (Stored(path, start, shape, entries, integer, np.dtype(scalar)) for scalar in _SCALARS)
            fitting = (item for item in options if item.stop == size or header(item.stop)[0] in (_MAT, _VEC))
            if min(shape) < 0 or entries < _DENSE or (item := next(fitting, None)) is None:
                raise damaged(path, "its headers do not match its length, for real or for complex entries")
            found.append(item)
            position = item.stop
    return found


def catalog(path: Path) -> Catalog:
    """The objects are named 1, 2, … in their order."""
    return {
        str(k): Variable(found.shape, lambda found=found: found.rows(slice(None)), found.rows)  # type: ignore[misc]
        for k, found in enumerate(objects(path), 1)
    }
