"""Matrices as finite-element codes list them, with a row, a column and a value on each line."""

import io
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError
from lrbal._io import endings, text
from lrbal._io.variables import LARGEST_DIMENSION, damaged, reading

_SEPARATORS = str.maketrans("(),Dd", "   ee")
_ABAQUS_FIELDS = 5  # node, direction, node, direction, value


def symmetric_matrix(path: Path, freedoms: Array | None = None) -> tuple[sp.coo_array, Array | None]:
    """CalculiX's or Abaqus's: one-based rows and columns, or nodes and directions, with one triangle or both.

    In the second form it also returns the node and direction of each row, which are `freedoms` if given.
    Zeros that the file lists are kept.
    """
    with reading(path):
        table = numbers(path)
        if table.shape[1] not in (3, _ABAQUS_FIELDS) or not len(table):
            raise damaged(path, "its lines are not a row, a column and a value")
        if table.shape[1] == 3:
            pairs, freedoms = indices(path, table[:, :2], 1), None
        else:
            pairs, freedoms = _numbered(path, table[:, :4].astype(np.int64).reshape(-1, 2), freedoms)
        size = int(pairs.max()) + 1 if freedoms is None else len(freedoms)
        M = sp.coo_array((table[:, -1], pairs.T), (size, size))
        is_half = np.all(pairs[:, 0] <= pairs[:, 1]) or np.all(pairs[:, 0] >= pairs[:, 1])
        return mirrored(M) if is_half else M, freedoms


def _numbered(path: Path, pairs: Array, freedoms: Array | None) -> tuple[Array, Array]:
    known = pairs[:0] if freedoms is None else freedoms
    distinct, rows = np.unique(np.vstack([known, pairs]), axis=0, return_inverse=True)
    if freedoms is not None and len(distinct) > len(freedoms):
        raise InputError(
            f"{path} has degrees of freedom that the stiffness matrix lacks, which may be cut short; export both in "
            "one step."
        )
    return rows.ravel()[len(known) :].reshape(-1, 2), distinct


def numbers(path: Path, skipped: int = 0) -> Array:
    """A row for each line, after the first `skipped` characters."""
    tables = []
    for block in endings.watched(path, text.blocks(path)):
        block, skipped = block[skipped:], max(skipped - len(block), 0)
        if block.strip():
            tables.append(np.loadtxt(io.StringIO(block.translate(_SEPARATORS)), comments=("#", "*"), ndmin=2))
    table = np.vstack(tables) if tables else np.empty((0, 3))
    if not np.isfinite(table).all():
        raise InputError(f"{path} contains NaN or infinity; check how it was assembled or exported.")
    return table


def indices(path: Path, listed: Array, first: int) -> Array:
    """Counted from zero."""
    if np.any(listed != np.round(listed)) or np.any(listed < first) or np.any(listed > LARGEST_DIMENSION):
        raise damaged(path, f"an index is not a whole number between {first} and {LARGEST_DIMENSION:.0e}")
    return listed.astype(np.int64) - first


def mirrored(M: sp.coo_array) -> sp.coo_array:
    off = M.row != M.col
    return sp.coo_array((np.r_[M.data, M.data[off]], (np.r_[M.row, M.col[off]], np.r_[M.col, M.row[off]])), M.shape)
