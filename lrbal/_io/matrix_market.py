"""Matrix Market, in every storage, zipped or not."""

import io
import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError
from lrbal._io import endings, text
from lrbal._io.variables import UNNAMED, Catalog, Variable, damaged, reading, require_fit

_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRRORS: dict[str, Callable[[Array], Array] | None] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}
# The banner, any comments, and the line with the sizes.
_HEADER = re.compile(r"\s*%+MatrixMarket(.*)\n(?:[ \t]*(?:%.*)?\n)*(.*)(?:\n|$)", re.I)
_SIZE = re.compile("[0-9]{1,18}")  # so that it fits in 64 bits
_BANNER_LENGTH = 40  # characters; the word must stand at the start, and not somewhere in a comment
_HEADER_BYTES = 2**20  # room for long comments, without reading a large file only to list it


@dataclass(frozen=True)
class _Header:
    field: str
    symmetry: str
    rows: int
    columns: int
    entries: int | None  # None in array storage, which has no indices
    end: int  # where the entries start

    @property
    def is_skew(self) -> bool:
        return self.symmetry == "skew-symmetric"

    @property
    def stored_entries(self) -> int:
        if self.entries is not None:
            return self.entries
        if self.symmetry == "general":
            return self.rows * self.columns
        if self.is_skew:
            return self.rows * (self.rows - 1) // 2
        return self.rows * (self.rows + 1) // 2

    @property
    def numbers_per_entry(self) -> int:
        indices = 0 if self.entries is None else 2
        return indices + _VALUES[self.field]

    @property
    def nbytes(self) -> int:
        if self.entries is None:
            return 8 * self.rows * self.columns
        return 3 * 8 * self.entries + 8 * max(self.rows, self.columns)  # triplets, and index pointers


def is_matrix_market(head: bytes) -> bool:
    start = text.decode(head).lstrip()[:_BANNER_LENGTH]
    return "matrixmarket" in start.lower()


def catalog(path: Path) -> Catalog:
    header = _header(path, text.decode(text.read_bytes(path, _HEADER_BYTES)))
    return {
        UNNAMED: Variable((header.rows, header.columns), lambda: _read(path), entries=lambda: header.stored_entries)
    }


def _header(path: Path, content: str) -> _Header:
    found = _HEADER.match(content)
    kinds = found[1].lower().split()[1:] if found else []
    if not found or not _are_known(kinds):
        raise damaged(path, "its first line is not like '%%MatrixMarket matrix coordinate real general'")
    storage, field, symmetry = kinds
    has_indices = storage == "coordinate"

    sizes = found[2].split()
    expected = 3 if has_indices else 2
    if len(sizes) != expected or not all(map(_SIZE.fullmatch, sizes)):
        raise damaged(path, "the line with its sizes is missing or wrong")
    rows, columns = int(sizes[0]), int(sizes[1])
    entries = int(sizes[2]) if has_indices else None
    if (symmetry != "general" and rows != columns) or (field == "pattern" and not has_indices):
        raise damaged(path, "its first line does not fit its sizes")

    header = _Header(field, symmetry, rows, columns, entries, found.end())
    if header.stored_entries * header.numbers_per_entry > text.most_characters(path):
        raise damaged(path, f"it promises {header.stored_entries} entries, and is far too short for them")
    require_fit(path, (rows, columns), header.nbytes)
    return header


def _are_known(kinds: list[str]) -> bool:
    if len(kinds) != 3:
        return False
    storage, field, symmetry = kinds
    return storage in ("coordinate", "array") and field in _VALUES and symmetry in _MIRRORS


def _read(path: Path) -> Array | sp.csr_array:
    # SciPy's reader stops at the first character of a number that it does not know: 1.0D+03 becomes 1.
    with reading(path):
        blocks = text.blocks(path)
        first = next(blocks, "")
        header = _header(path, first)
        lines = endings.watched(path, itertools.chain([first[header.end :]], blocks))
        (i, j), values = _entries(path, header, lines)
        if header.entries is None and header.symmetry == "general":
            return values.reshape(header.columns, header.rows).T
        if header.entries is None:  # the lower triangle, column by column
            first_diagonal = 1 if header.is_skew else 0
            j, i = np.triu_indices(header.rows, first_diagonal)
        mirror = _MIRRORS[header.symmetry]
        if mirror is not None:
            if _has_mirror_images(i, j, header.rows):
                raise InputError(f"{path} is marked {header.symmetry}, but stores both triangles; mark it general.")
            off_diagonal = i != j
            i, j = np.r_[i, j[off_diagonal]], np.r_[j, i[off_diagonal]]
            values = np.r_[values, mirror(values[off_diagonal])]
        return sp.csr_array((values, (i, j)), shape=(header.rows, header.columns))


def _entries(path: Path, header: _Header, blocks: Iterable[str]) -> tuple[Array, Array]:
    """The indices, of which array storage has none, and the values."""
    expected, width = header.stored_entries, header.numbers_per_entry
    index_type = np.int32 if max(header.rows, header.columns) <= np.iinfo(np.int32).max else np.int64
    indices = np.empty((2, header.entries or 0), index_type)
    values = np.empty(expected, complex if header.field == "complex" else float)
    count = 0  # of numbers
    for table in filter(np.size, (_table(path, block) for block in blocks)):
        part = slice(count // width, (count + table.size) // width)
        count += table.size
        if table.size % width or (header.entries is not None and table.shape[1] != width):
            raise damaged(path, f"it promises entries of {width} numbers, and has lines of {table.shape[1]}")
        if part.stop <= expected:
            values[part] = _values(table.reshape(-1, width), header.field)
            if header.entries is not None:
                indices[:, part] = _indices(path, header, table)
    if count != expected * width:
        raise damaged(path, f"it promises {expected} entries of {width} numbers, and has {count} numbers")
    return indices, values


def _table(path: Path, lines: str) -> Array:
    if "," in lines:
        raise InputError(f"{path} has commas among its entries; write decimal points, and spaces between numbers.")
    if not re.search(r"^\s*[^%\s]", lines, re.M):
        return np.empty((0, 0))
    return np.loadtxt(io.StringIO(lines.replace("D", "e").replace("d", "e")), comments="%", ndmin=2)


def _values(table: Array, field: str) -> Array:
    if field == "pattern":
        return np.ones(len(table))
    if field == "complex":
        return table[:, -2] + 1j * table[:, -1]
    return table[:, -1]


def _indices(path: Path, header: _Header, table: Array) -> Array:
    """The zero-based row indices, and below them the column indices."""
    indices = table[:, :2]
    is_whole = indices == np.round(indices)
    in_range = (indices >= 1) & (indices <= (header.rows, header.columns))
    if not np.all(is_whole & in_range):
        raise damaged(path, "an index is not a whole number between 1 and the size")
    return indices.T.astype(np.int64) - 1


def _has_mirror_images(i: Array, j: Array, size: int) -> bool:
    """Whether some entry is stored both below and above the diagonal."""
    below, above = i > j, i < j
    if not (below.any() and above.any()):
        return False
    lower = i[below].astype(np.int64) * size + j[below]
    upper_transposed = j[above].astype(np.int64) * size + i[above]
    return np.intersect1d(lower, upper_transposed).size > 0
