"""A set of states or candidates, as users give it: indices or a mask, in memory or in a file."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lrbal._base import Array, InputError, as_numbers, require_one_for_each
from lrbal._io.in_file import InFile
from lrbal._parallel.layout import Layout

Indices: TypeAlias = ArrayLike | set[int] | set[str] | range


def as_indices(name: str, value: Indices, size: int, per: str = "candidate") -> Array:
    listed = list(value) if isinstance(value, set | range) else value
    values = as_numbers(name, listed).ravel()
    if values.size and np.asarray(listed).dtype == bool:
        raise InputError(f"{name} is a mask, but must be indices; give np.flatnonzero of it.")
    wrong = values[~((values == np.round(values.real)) & (values.real >= 0) & (values.real < size))]
    if wrong.size:
        raise InputError(f"{name} has {wrong[0]:g}, but the {per}s are numbered 0 to {size - 1}; correct it.")
    return values.real.astype(int)


def is_mask(values: Array) -> bool:
    """Zeros and ones are one, even of the wrong length."""
    return values.dtype == bool or (values.size > 2 and bool(np.isin(values, (0, 1)).all()))


def as_mask(name: str, value: "Indices | InFile", layout: Layout, per: str = "candidate") -> Array:
    """This rank's part. Collective."""
    from_file, title = isinstance(value, InFile), f"the mask of {name} {per}s"
    if isinstance(value, InFile):
        values, _, is_whole = value.read(layout)
        if not is_whole and layout.comm.all(values.size == layout.local and np.isin(values, (0, 1)).all()):
            return values.ravel().astype(bool)
        value = values if is_whole else value.whole().values  # as many indices as there are candidates
    given = np.asarray(list(value) if isinstance(value, set | range) else value).ravel()
    if layout.comm.any(is_mask(given)):
        if from_file:
            require_one_for_each(given, layout.size, title, per)
        return layout.take(given.astype(bool), title, per)
    mask = np.zeros(layout.local, bool)
    mask[layout.own(as_indices(name, given, layout.size, per))] = True
    return mask
