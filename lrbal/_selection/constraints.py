"""The user's rules for where places may go, and their values as this rank needs them."""

import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lrbal._base import Array, InputError, as_numbers
from lrbal._io.in_file import InFile
from lrbal._io.masks import Indices
from lrbal._parallel.layout import Layout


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


def per_candidate(name: str, value: ArrayLike, layout: Layout) -> Array:
    """This rank's entries. Collective."""
    if isinstance(value, InFile):
        value = value.one_for_each(layout, name, "candidate")
    values = layout.take(as_numbers(name, value).ravel(), name, "candidate")
    if layout.comm.any(np.iscomplexobj(values) or not np.isfinite(values).all()):
        raise InputError(f"{name} must be real and finite; to forbid a candidate, leave it out of those allowed.")
    return values
