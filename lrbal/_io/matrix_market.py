"""Matrix Market, in every storage, zipped or not."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._base import InputError
from lrbal._io import text
from lrbal._io.variables import UNNAMED, Catalog, Variable, damaged, reading, require_fit

_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}


def is_matrix_market(head: bytes) -> bool:
    return "matrixmarket" in text.decode(head).lstrip()[:40].lower()


def catalog(path: Path) -> Catalog:
    sizes = _header(path, text.decode(text.read_bytes(path, 2**20)))[1]
    return {UNNAMED: Variable((sizes[0], sizes[1]), lambda: _read(path))}


def _header(path: Path, content: str) -> tuple[list[str], list[int], int]:
    """Storage, field and symmetry; the sizes; and where the entries start."""
    found = re.match(r"\s*%+MatrixMarket(.*)\n(?:[ \t]*(?:%.*)?\n)*(.*)(?:\n|$)", content, re.I)
    kinds, sizes = (found[1].lower().split()[1:], found[2].split()) if found else ([], [])
    if (
        len(kinds) != 3
        or kinds[0] not in ("coordinate", "array")
        or kinds[1] not in _VALUES
        or kinds[2] not in _MIRRORS
    ):
        raise damaged(path, "its first line is not like '%%MatrixMarket matrix coordinate real general'")
    if (
        not found
        or len(sizes) != (3 if kinds[0] == "coordinate" else 2)
        or not all(re.fullmatch("[0-9]{1,18}", s) for s in sizes)
    ):
        raise damaged(path, "the line with its sizes is missing or wrong")
    rows, columns, *entries = map(int, sizes)
    if (kinds[2] != "general" and rows != columns) or kinds[:2] == ["array", "pattern"]:
        raise damaged(path, "its first line does not fit its sizes")
    require_fit(path, (rows, columns), 24 * entries[0] + 8 * max(rows, columns) if entries else 8 * rows * columns)
    return kinds, [rows, columns, *entries], found.end()


def _read(path: Path) -> Any:
    # SciPy's reader stops at the first character of a number that it does not know: 1.0D+03 becomes 1.
    with reading(path):
        content = text.decode(text.read_bytes(path))
        (storage, field, symmetry), (rows, columns, *entries), start = _header(path, content)
        body = content[start:].replace("D", "e").replace("d", "e")
        if "," in body:
            raise InputError(f"{path} has commas among its entries; write decimal points, and spaces between numbers.")
        width = _VALUES[field] + 2 * (storage == "coordinate")
        table = (
            np.loadtxt(io.StringIO(body), comments="%", ndmin=2)
            if re.search(r"^\s*[^%\s]", body, re.M)
            else np.empty((0, width))
        )
        skew = symmetry == "skew-symmetric"
        expected = (
            entries[0] if entries else rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * skew) // 2
        )
        if table.size != expected * width or (entries and table.shape[1] != width):
            raise damaged(path, f"it promises {expected} entries of {width} numbers, and has {table.size} numbers")
        table = table.reshape(expected, width)
        values = np.ones(expected) if field == "pattern" else table[:, -1]
        values = table[:, -2] + 1j * values if field == "complex" else values
        if not entries and symmetry == "general":
            return values.reshape(columns, rows).T
        if entries and not np.all(
            (table[:, :2] == np.round(table[:, :2])) & (table[:, :2] >= 1) & (table[:, :2] <= (rows, columns))
        ):
            raise damaged(path, "an index is not a whole number between 1 and the size")
        i, j = table[:, :2].T.astype(np.int64) - 1 if entries else np.triu_indices(rows, skew)[::-1]
        if mirror := _MIRRORS[symmetry]:
            if np.any(i > j) and np.any(i < j) and np.intersect1d((i * rows + j)[i > j], (j * rows + i)[i < j]).size:
                raise InputError(f"{path} is marked {symmetry}, but stores both triangles; mark it general.")
            off = i != j
            i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror(values[off])]
        return sp.csr_array((values, (i, j)), shape=(rows, columns))
