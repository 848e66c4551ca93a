"""Which of the lowest modes strain nothing, and whether K is positive semidefinite. Everything here is collective.

A rigid-body mode's strain energy is only the rounding of K's entries, so how they were rounded decides what counts.
"""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from lrbal._assumptions import assume
from lrbal._backends.factor import Factor
from lrbal._backends.operators import Sparse
from lrbal._base import EPS, Array
from lrbal._parallel import tall
from lrbal._structures.mode_shapes import Indefinite, Shapes

_MOST_RIGID = 60  # that are looked for
_ROUNDING = 2 * EPS  # of the terms of an energy, with entries in full precision
_FEWEST_DIGITS, _MOST_DIGITS = 5, 15  # that a file's entries are rounded to
_SAMPLED = 2000  # rows, and different entries in them, that show that
_LAST_DIGITS = 1e-9  # of the terms: what may be left of a file's digits, once the entries have been scaled
_GAP, _WIDE_GAP = 1e-2, 1e-6  # of the next mode's squared frequency; a beam's first mode has 1 / 39
_NOTICEABLE = 1e-2  # a relative error of a squared frequency
_SMALL_FACTOR = 3e8  # bytes


def rigid_count(shapes: Shapes, K: Sparse, tells: bool = False) -> int:
    """With `tells`, what is doubtful about the lowest elastic mode is said."""
    lowest, energies = abs(shapes.vectors[:, :_MOST_RIGID]), shapes.stiffnesses[:_MOST_RIGID]
    terms = np.maximum(K.comm.sum(tall.column_products(lowest, K.magnitudes()(lowest))), 1e-300)
    shares = np.where(abs(energies) < 10 * EPS, 0, energies / terms)
    squares = abs(energies) / np.maximum(shapes.masses[:_MOST_RIGID], 1e-300)
    gaps = np.r_[np.maximum.accumulate(squares)[:-1] / np.maximum(squares[1:], 1e-300), 0]
    noise = _precision(K)
    # A negative energy that is so small shows that digits were lost.
    has_lost_digits = (gaps < _WIDE_GAP) & (shares[0] < 0) & (abs(shares) < _LAST_DIGITS)
    is_rounding = np.maximum.accumulate(abs(shares)) < noise
    is_last = (is_rounding & ((gaps < _GAP) | (shares <= 0))) | has_lost_digits | (shares == 0)
    count = int(K.comm.max(np.flatnonzero(is_last).max(initial=-1) + 1))
    if tells and count < len(shares):
        _tell_doubts(*K.comm.broadcast((squares[count], shares[count:], gaps[count:])))
    return count


def _tell_doubts(square: float, shares: Array, gaps: Array) -> None:
    """Of the elastic modes."""
    mode = f"The lowest elastic mode, at {np.sqrt(square):.4g} rad/s,"
    if shares[0] < 0:
        assume(indefinite_stiffness(), doubtful=True)
    elif shares[0] < _ROUNDING / _NOTICEABLE:
        assume(f"{mode} is barely above the rounding of K, and so is rough. A coarser mesh mends that.", doubtful=True)
    elif np.any((gaps[:-1] < _WIDE_GAP) & (shares[:-1] < _LAST_DIGITS)):
        assume(
            f"{mode} is far below the others, and is taken for a soft mount. If the structure is free, and K has lost "
            "digits, give a `band` above it.",
            doubtful=True,
        )


def indefinite_stiffness() -> str:
    return (
        "K is not positive semidefinite, so the structure buckles, and has unstable modes. If it should not, check the "
        "signs and the preload in K."
    )


def _precision(K: Sparse) -> float:
    """The relative error of an entry. They were rounded if most need the same number of digits, and few need more."""
    entries = K.matrix[: max(_SAMPLED - K.rows.start, 0)].data
    distinct = np.unique(np.concatenate(K.comm.allgather(np.unique(abs(entries[entries != 0])))))
    distinct = distinct[:: len(distinct) // _SAMPLED + 1]
    digits = np.array([len(np.format_float_scientific(x).partition("e")[0].replace(".", "")) for x in distinct])
    most = int(digits.max(initial=0))
    is_rounded = _FEWEST_DIGITS <= most <= _MOST_DIGITS and 2 * np.sum(digits >= most - 1) > len(digits)
    return _ROUNDING + (5 * 10.0**-most if is_rounded else 0)


def require_definite(energy: Sparse, factor: Factor) -> None:
    """Of K + σ M, by the signs of its pivots. Raises Indefinite."""
    comm, sign = energy.comm, factor.sign()
    if sign is None and factor.exact and factor.nbytes < _SMALL_FACTOR:
        rows = comm.gather(energy.matrix)
        sign = comm.decide(lambda: _sign_without_pivoting(sp.vstack(rows, format="csc")))
    if comm.any(np.any(energy.matrix.diagonal(energy.rows.start) <= 0)) or sign in (0, -1):
        raise Indefinite
    if sign is None:
        assume("K is taken to be positive semidefinite, which this solver cannot prove. `method='adi'` checks it.")


def _sign_without_pivoting(M: sp.csc_array) -> int:
    try:
        lu = sla.splu(M, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})
    except RuntimeError:
        return 0
    return int(np.array_equal(lu.perm_r, lu.perm_c) and np.all(lu.U.diagonal() > 0))
