"""What tells the system of a checkpoint from any other, on any number of ranks. Making it is collective.

Another processor or library rounds the last digits of a model otherwise, so its entries are compared through sums.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lrbal._backends.operators import Operator
from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout

_SAME_PRODUCTS = 1e-12  # products with an operator differ by rounding between numbers of ranks
_SUMS = 8  # each with other random signs
_SAME_SUMS = 1e-13  # for each of N terms up to 1; their roundings add up to the root of N times this
_LOG_UNITS = 100  # keeps the logarithm of any scale near 1


class Identity(NamedTuple):
    """What a checkpoint must share with the system or the data that resume from it."""

    main: Sequence[object] = ()
    details: Sequence[object] = ()  # which format 1 does not have

    @property
    def facts(self) -> dict[str, Any]:
        """As a checkpoint stores it."""
        return {"identity": self.main, "identity_details": self.details}

    def matches(self, stored: Mapping[str, Any]) -> bool:
        stored_details = stored.get("identity_details", self.details)
        return _is_same(stored["identity"], self.main) and _is_same(stored_details, self.details)


def fingerprint(M: Operator | None) -> dict[str, Any] | list[float] | None:
    if M is None:
        return None
    if M.matrix is not None:
        return of_entries(f"{M.rows.size}x{M.columns.size}", M.matrix, M.rows)
    product = tall.inner(M.rows.random(2, seed=9), M(M.columns.random(2, seed=10)), M.comm)
    return np.r_[product.real.ravel(), product.imag.ravel()].tolist()


def of_entries(shape: str, local: Array | sp.csr_array, layout: Layout) -> dict[str, Any]:
    """A digest of the exact entries, which is all that format 1 has, and sums of them with random signs.

    Each entry counts beside the largest of its row, or in a tall matrix of its column, so units hide no change.
    """
    comm, is_square = layout.comm, local.shape[1] == layout.size
    largest = _largest(local, 1) if is_square else comm.max(_largest(local, 0))
    digest, sums, terms = 0, np.zeros(_SUMS), 0
    for rows in tall.chunks(layout.local, 8 if sp.issparse(local) else local.shape[1]):
        entries = sp.coo_array(local[rows])
        entries.eliminate_zeros()
        values = entries.data.astype(complex) + 0.0
        places = _hashed(0, entries.row.astype(np.int64) + layout.start + rows.start, entries.col.astype(np.int64))
        digest += int(_hashed(places, values.real.copy(), values.imag.copy()).sum())
        shares = values / (largest[rows][entries.row] if is_square else largest[entries.col])
        sums += _signed_sums(shares.real, places) + _signed_sums(shares.imag, _hashed(places, places >> np.uint64(1)))
        terms += entries.nnz
    if is_square or comm.rank == 0:
        numbers = np.arange(len(largest), dtype=np.int64) + (layout.start if is_square else 0)
        sums += _signed_sums(np.log(np.where(largest > 0, largest, 1)) / _LOG_UNITS, _hashed(1, numbers, numbers))
    digest = sum(comm.allgather(digest)) % 2**64
    return {"digest": f"{shape}:{digest:016x}", "sums": comm.sum(sums).tolist(), "terms": int(comm.sum(terms))}


def _largest(local: Array | sp.csr_array, axis: int) -> Array:
    if not sp.issparse(local):
        return abs(local).max(axis=axis, initial=0)
    return abs(local).max(axis=axis).toarray().ravel() if local.shape[0] else np.zeros(local.shape[1 - axis])


def _hashed(start: Array | int, *words: Array) -> Array:
    mixed = np.zeros(len(words[0]), np.uint64) + np.asarray(start, np.uint64)
    for word in words:
        mixed = (mixed ^ word.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


def _signed_sums(values: Array, hashes: Array) -> Array:
    if not values.any():
        return np.zeros(_SUMS)
    bits = ((hashes >> np.uint64(63 - k)) & np.uint64(1) for k in range(_SUMS))
    return np.array([np.where(bit, values, -values).sum() for bit in bits])


def _is_same(stored: Sequence[Any], current: Sequence[Any]) -> bool:
    return len(stored) == len(current) and all(map(_is_same_part, stored, current))


def _is_same_part(stored: Any, current: Any) -> bool:
    if isinstance(stored, list) and isinstance(current, list):
        allowed = _SAME_PRODUCTS * np.linalg.norm(stored)
        return len(stored) == len(current) and bool(np.linalg.norm(np.subtract(stored, current)) <= allowed)
    if not isinstance(current, dict):
        return bool(stored == current)
    if not isinstance(stored, dict):
        return bool(stored == current["digest"])
    shapes = {part["digest"].partition(":")[0] for part in (stored, current)}
    allowed = _SAME_SUMS * np.sqrt(stored["terms"] + 1)
    return len(shapes) == 1 and bool(abs(np.subtract(stored["sums"], current["sums"])).max() <= allowed)
