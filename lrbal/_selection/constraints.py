"""The user's rules for where places may go, and their values as this rank needs them."""

import numbers
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lrbal._base import Array, InputError, as_numbers, require_one_for_each
from lrbal._io.in_file import InFile
from lrbal._parallel.layout import Layout

Indices: TypeAlias = ArrayLike | set[int] | range


@dataclass(frozen=True, eq=False)
class Constraints:
    """Rules for where sensors, or actuators, may go. They combine, and are given to `place` or `evaluate`.

    allowed: a boolean mask of the shape (candidates,), or the zero-based indices of the candidates that may be chosen.
    fixed: the indices of places that exist already. They come first, and count towards the number asked for.
    min_distance: between a new place and any other of its kind. Candidates without a position are then left out.
    costs: (candidates,) prices in units of log determinant; the objective becomes log det minus their sum.
    groups: (candidates,) whole numbers. Candidates with the same one form a probe, which is chosen as a whole and
        counts once. Candidates with a negative one are left out. In snapshots and samples, the components of a vector
        at one point are a probe by default.

    >>> import numpy as np, lrbal
    >>> rod = lrbal.System(np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1), coords=np.arange(7))
    >>> rules = lrbal.Constraints(fixed=[0], min_distance=6)
    >>> lrbal.place(rod, sensors=2, sensor_constraints=rules).sensors
    array([0, 6])
    """

    allowed: Indices | None = None
    fixed: Indices = ()
    min_distance: float = 0.0
    costs: ArrayLike | None = None
    groups: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.min_distance, numbers.Real) or not 0 <= self.min_distance < np.inf:
            raise InputError(f"min_distance is {self.min_distance!r}; give a finite distance of 0 or more.")


def as_indices(name: str, value: Indices, size: int) -> Array:
    listed = list(value) if isinstance(value, set | range) else value
    values = as_numbers(name, listed).ravel()
    if values.size and np.asarray(listed).dtype == bool:
        raise InputError(f"{name} is a mask, but must be indices; give np.flatnonzero of it.")
    wrong = values[~((values == np.round(values.real)) & (values.real >= 0) & (values.real < size))]
    if wrong.size:
        raise InputError(f"{name} has {wrong[0]:g}, but the candidates are numbered 0 to {size - 1}; correct it.")
    return values.real.astype(int)


def allowed_mask(allowed: Indices | None, layout: Layout) -> Array:
    if allowed is None:
        return np.ones(layout.local, bool)
    from_file = isinstance(allowed, InFile)
    if isinstance(allowed, InFile):
        values, _, is_whole = allowed.read(layout)
        if not is_whole and layout.comm.all(values.size == layout.local and np.isin(values, (0, 1)).all()):
            return values.ravel().astype(bool)
        allowed = values if is_whole else allowed.whole().values  # as many indices as there are candidates
    given = np.asarray(list(allowed) if isinstance(allowed, set | range) else allowed).ravel()
    zeros_and_ones = given.size > 2 and bool(np.isin(given, (0, 1)).all())  # a mask, even of the wrong length
    if layout.comm.any(given.dtype == bool or zeros_and_ones):
        if from_file:
            require_one_for_each(given, layout.size, "the mask of allowed candidates", "candidate")
        return layout.take(given.astype(bool), "the mask of allowed candidates", "candidate")
    mask, indices = np.zeros(layout.local, bool), as_indices("allowed", given, layout.size)
    mask[indices[(indices >= layout.start) & (indices < layout.stop)] - layout.start] = True
    return mask


def per_candidate(name: str, value: ArrayLike, layout: Layout) -> Array:
    """This rank's entries. Collective."""
    if isinstance(value, InFile):
        value = value.one_for_each(layout, name, "candidate")
    values = layout.take(as_numbers(name, value).ravel(), name, "candidate")
    if layout.comm.any(np.iscomplexobj(values) or not np.isfinite(values).all()):
        raise InputError(f"{name} must be real and finite; to forbid a candidate, leave it out of those allowed.")
    return values
