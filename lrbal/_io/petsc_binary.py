"""PETSc's binary format, read without PETSc.

A header does not record the scalar type. It is the one with which the object ends where the next one
starts, or where the file does.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array
from lrbal._io.variables import Catalog, Variable, compressed, damaged, reading, require_fit

_MAT, _VEC = 1211216, 1211214  # the class ids that objects start with
_DENSE = -1  # in place of the number of entries
# Single-precision complex is as long as double precision, and is taken for that.
_SCALARS = (">f8", ">c16", ">f4")
_LENGTHS_AT_A_TIME = 2**22  # so that adding up the rows of the other ranks takes little memory


def integer_type(head: bytes) -> str | None:
    """None if this is no PETSc file."""
    for size in (4, 8):
        if int.from_bytes(head[:size], "big") in (_MAT, _VEC):
            return f">i{size}"
    return None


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
        return self._values_start + self.entries * self.scalar.itemsize

    # A sparse Mat is the lengths of its rows, then the column indices, then the values.
    @property
    def _columns_start(self) -> int:
        return self.start + self.shape[0] * self.integer.itemsize

    @property
    def _values_start(self) -> int:
        return self._columns_start + self.entries * self.integer.itemsize

    @property
    def _width(self) -> int:
        return self.shape[1] if len(self.shape) == 2 else 1

    @property
    def is_full_matrix(self) -> bool:
        """Unless its format is native, MatView writes a dense Mat as a sparse one that has all entries."""
        return len(self.shape) == 2 and self.entries in (_DENSE, self.shape[0] * self.shape[1])

    def like(self, values: Array) -> bytes:
        """A Vec for the same build of PETSc."""
        return (
            np.array([_VEC, values.size], self.integer).tobytes() + np.nan_to_num(values).astype(self.scalar).tobytes()
        )

    def row_vectors(self) -> list["Stored"]:
        """Those of a full matrix."""
        start = self.start if self.entries == _DENSE else self._values_start
        size = self._width * self.scalar.itemsize
        if not size:
            return []
        return [
            replace(self, start=start + k * size, shape=self.shape[1:], entries=_DENSE) for k in range(self.shape[0])
        ]

    def rows(self, rows: slice) -> Array | sp.csr_array:
        first, last, _ = rows.indices(self.shape[0])
        with reading(self.path):
            if self.entries == _DENSE:
                return self._dense_rows(first, last)
            return self._sparse_rows(first, last)

    def _dense_rows(self, first: int, last: int) -> Array:
        values = self._read(self.start, first * self._width, last * self._width, self.scalar)
        return values.reshape(last - first, *self.shape[1:])

    def _sparse_rows(self, first: int, last: int) -> sp.csr_array:
        require_fit(self.path, self.shape, 8 * self.shape[1] * (last - first) // max(self.shape[0], 1))
        before = self._entries_before(first)
        pointers = np.r_[0, np.cumsum(self._row_lengths(first, last))]
        after = before + int(pointers[-1])
        some_left_over = last == self.shape[0] and after != self.entries
        if not 0 <= before <= after <= self.entries or some_left_over:
            raise damaged(self.path, "its row lengths do not add up to its number of entries")
        columns = self._read(self._columns_start, before, after, self.integer)
        values = self._read(self._values_start, before, after, self.scalar)
        return compressed("csr", values, columns, pointers, (last - first, self.shape[1]))

    def _entries_before(self, row: int) -> int:
        count = 0
        for first in range(0, row, _LENGTHS_AT_A_TIME):
            last = min(first + _LENGTHS_AT_A_TIME, row)
            count += int(self._row_lengths(first, last).sum())
        return count

    def _row_lengths(self, first: int, last: int) -> Array:
        return self._read(self.start, first, last, self.integer)

    def _read(self, start: int, first: int, last: int, dtype: np.dtype) -> Array:
        require_fit(self.path, (last - first,), 2 * (last - first) * dtype.itemsize)
        values = np.fromfile(self.path, dtype, last - first, offset=start + first * dtype.itemsize)
        if len(values) < last - first:
            raise damaged(self.path, "it ends early")
        return values.astype(dtype.newbyteorder("="))


def objects(path: Path) -> list[Stored]:
    size = path.stat().st_size
    found = []
    with open(path, "rb") as file:
        integer = np.dtype(integer_type(file.read(8)))
        position = 0
        while position < size:
            item = _object_at(path, file, size, position, integer)
            if item is None:
                raise damaged(path, "its headers do not match its length, for real or for complex entries")
            found.append(item)
            position = item.stop
    return found


def _object_at(path: Path, file: IO[bytes], size: int, position: int, integer: np.dtype) -> Stored | None:
    """None if its header is impossible, or if no scalar type fits."""

    def header(start: int) -> list[int]:
        """The class id, and for a Mat its rows, columns and entries. A Vec has only its length."""
        nbytes = 4 * integer.itemsize
        file.seek(min(start, size))
        return np.frombuffer(file.read(nbytes).ljust(nbytes), integer).tolist()

    kind, rows, columns, entries = header(position)
    shape: tuple[int, ...]
    if kind == _VEC:
        shape = (rows,)
        entries = _DENSE
        start = position + 2 * integer.itemsize
    else:
        shape = (rows, columns)
        start = position + 4 * integer.itemsize
    if min(shape) < 0 or entries < _DENSE:
        return None
    for scalar in _SCALARS:
        item = Stored(path, start, shape, entries, integer, np.dtype(scalar))
        if item.stop == size or header(item.stop)[0] in (_MAT, _VEC):
            return item
    return None


def catalog(path: Path) -> Catalog:
    """The objects are named 1, 2, … in their order."""
    found: Catalog = {}
    for number, item in enumerate(objects(path), 1):
        whole = partial(item.rows, slice(None))
        # PETSc writes an SBAIJ Mat as an ordinary one that has only the upper triangle.
        is_sparse = item.entries != _DENSE
        entries = partial(int, item.entries) if is_sparse else None
        found[str(number)] = Variable(item.shape, whole, item.rows, may_be_triangle=is_sparse, entries=entries)
    return found
