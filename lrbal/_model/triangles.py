"""Symmetric matrices of which only one triangle is given, without a word of it. Everything here is collective."""

from collections.abc import Collection, Mapping

import numpy as np
import scipy.sparse as sp

from lrbal._assumptions import assume
from lrbal._backends.operators import Operator, Sparse, assembled

_CANCELLED = 1e-9  # of the magnitudes in a row
_FIRST_ROWS = 1000  # which nearly always have both triangles, and spare a look at all
_BALANCED_ROWS = 0.1  # the share of rows that sum to zero even on a coarse mesh, where most are near a wall


def whole_structure(matrices: Mapping[str, Sparse]) -> dict[str, Sparse]:
    """M, K and D. A mass matrix is never triangular, and K only in a chain where each follows the one before."""
    halves = {name: M for name, M in matrices.items() if _is_half(M)}
    if "K" in halves and "M" not in halves and _conserves(halves["K"], _mirrored(halves["K"])):
        assume("K is triangular, and is taken to be so, as its rows sum to zero. If it is a half, give the whole.")
        del halves["K"]
    if not {"M", "K"} & set(halves):
        return dict(matrices)
    is_sure = "M" in halves or _conserves(_mirrored(halves["K"]), halves["K"])
    assume(_of_mirroring(list(halves)), doubtful=not is_sure)
    return {**matrices, **{name: _mirrored(M) for name, M in halves.items()}}


def mirrored_halves(
    matrices: Mapping[str, Operator], suspects: Collection[str] = (), reason: str = ""
) -> dict[str, Sparse]:
    """Those of A and E that must be mirrored. They may be triangular, as in a cascade, so it takes two signs.

    One is that the whole of A conserves a constant and its half does not. Others are an E that is a half too, and
    being among the `suspects`, for the given reason.
    """
    halves = {name: M for name, M in matrices.items() if isinstance(M, Sparse) and _is_half(M)}
    conserves = "A" in halves and _conserves(_mirrored(halves["A"]), halves["A"])
    if conserves + ("E" in halves) + bool(set(halves) & set(suspects)) >= 2:
        assume(_of_mirroring(list(halves), reason), doubtful=True)
        return {name: _mirrored(M) for name, M in halves.items()}
    if len(halves) == 2 or conserves or set(halves) & set(suspects):
        assume(
            f"{' and '.join(halves)} {'are' if len(halves) > 1 else 'is'} triangular, and taken to be so. If that is "
            f"half of a symmetric matrix{reason}, give the whole.",
            doubtful=bool(suspects) or ("E" in matrices and not _is_identity(matrices["E"])),
        )
    return {}


def _of_mirroring(names: list[str], reason: str = "") -> str:
    return (
        f"Only one triangle of {' and '.join(names)} is given{reason}, so the other is its mirror image. For a matrix "
        "that is really triangular, put a tiny entry into the empty triangle."
    )


def _is_identity(E: Operator) -> bool:
    return isinstance(E, Sparse) and E.is_diagonal and E.comm.all(np.all(E.row_sums() == 1))


def _is_half(M: Sparse) -> bool:
    def triangles(matrix: sp.csr_array) -> int:
        offsets = matrix.indices - np.repeat(M.rows.start + np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return M.comm.any(matrix.data[offsets < 0].any()) + M.comm.any(matrix.data[offsets > 0].any())

    return not M.is_diagonal and triangles(M.matrix[:_FIRST_ROWS]) < 2 and triangles(M.matrix) == 1


def _mirrored(M: Sparse) -> Sparse:
    layout, entries = M.rows, sp.coo_array(M.matrix)
    rows = entries.row.astype(np.int64) + layout.start
    beside = rows != entries.col
    images = sp.coo_array((entries.data[beside], (entries.col[beside], rows[beside])), (layout.size, layout.size))
    return Sparse(M.matrix + assembled(images, layout).matrix, layout, layout)


def _conserves(one: Sparse, other: Sparse) -> bool:
    """Whether rows sum to zero in one matrix that do not in the other, as in diffusion or elasticity."""
    in_one, in_other = (abs(M.matrix.sum(axis=1)) <= _CANCELLED * M.row_sums() for M in (one, other))
    return bool(one.comm.sum(np.sum(in_one & ~in_other)) > _BALANCED_ROWS * one.rows.size)
