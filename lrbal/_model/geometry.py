"""Where the states are, what they are called, and how their size is measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lrbal._backends import convert
from lrbal._backends.operators import Diagonal, Operator, Sparse
from lrbal._base import Array, InputError, Matrix, as_numbers
from lrbal._model.globe import Globe
from lrbal._model.sites import ListedNodes, Located, OnMesh
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout

_MOST_AXES = 3  # so few rows, with a column for each point, are coordinates that lie on their side


@dataclass(frozen=True)
class Geometry:
    """Arrays hold this rank's rows."""

    states: Layout
    weights: Operator | None = None
    coords: Array | None = None
    labels: Array | None = None
    masked: Array | None = None  # those that have no value, or are copies of others
    probes: Array | None = None  # a number that the components of a vector share
    on_mesh: OnMesh | None = None
    outline: Array | None = None  # the lowest and the highest corner of a structure, whose held nodes have no states
    globe: Globe | None = None
    halves: Pair[int] | None = None  # of a structure's states, those that sensors read and forces act on: 0 is q
    nodes: ListedNodes | None = None

    @classmethod
    def of(cls, states: Layout, weights: "Matrix | None", coords: ArrayLike | None) -> "Geometry":
        """From what the user gave. Collective."""
        return cls(
            states,
            None if weights is None else convert.weight("weights", weights, states),
            None if coords is None else states.take(as_coords(coords, states.size), "coords"),
        )

    @classmethod
    def located(cls, states: Layout, locate: Callable[[], Located]) -> "Geometry":
        """From what rank 0 reads in the files. Collective."""
        comm = states.comm
        found = comm.on_root(locate) or Located()
        coords, sizes, probes = (states.scatter(X) if comm.decide(lambda: X is not None) else None for X in found[:3])
        without_mesh, globe = comm.decide(lambda: (found.on_mesh and replace(found.on_mesh, mesh=None), found.globe))
        on_mesh = found.on_mesh or without_mesh
        if sizes is None:
            return cls(states, coords=coords, probes=probes, on_mesh=on_mesh, globe=globe)
        sizes = np.nan_to_num(sizes)
        masked = sizes == 0 if comm.any(not sizes.all()) else None
        return cls(states, Diagonal(states, sizes), coords, None, masked, probes, on_mesh, globe=globe)

    def amended(
        self, weights: "Matrix | None", coords: ArrayLike | None, probes: Array | None, masked: Array | None
    ) -> "Geometry":
        """With what is given in place of its own, and with these masked too. Collective."""
        given = Geometry.of(self.states, weights, coords)
        if masked is not None and self.masked is not None:
            masked = masked | self.masked
        parts = {"weights": given.weights, "coords": given.coords, "probes": probes, "masked": masked}
        own = self if coords is None else replace(self, globe=None)
        return replace(own, **{name: part for name, part in parts.items() if part is not None})  # type: ignore[arg-type]

    def weigh(self, X: Array) -> Array:
        return X if self.weights is None else self.weights(X)


def averaged(reader: Operator, values: Array) -> Array | None:
    """For this rank's columns of `reader`: the mean of the states' rows of `values`, by its squared entries.

    Rows with NaN do not count. None for an operator without entries. Collective.
    """
    if reader.matrix is None:
        return None
    squares = abs(reader.matrix) ** 2
    known = np.isfinite(values).all(axis=1, keepdims=True)
    moments = np.where(known, np.hstack([values, known]), 0)
    if isinstance(reader, Sparse):
        moments = Sparse(squares, reader.rows, reader.columns)(moments, True)
    else:
        moments = tall.inner(squares, moments, reader.comm)[reader.columns.mine]
    total = moments[:, -1:]
    return moments[:, :-1] / np.where(total > 0, total, np.nan)


def as_coords(value: ArrayLike, count: int) -> Array:
    """One row for each point. NaN marks a state that has no position."""
    coords = as_numbers("coords", value)
    if coords.ndim not in (1, 2) or np.iscomplexobj(coords) or np.isinf(coords).any():
        raise InputError("coords must be real and finite, with one row for each point; use NaN for no position.")
    if coords.ndim == 1:
        return coords[:, None]
    on_their_side = coords.shape[1] == count != len(coords) and len(coords) <= _MOST_AXES
    return coords.T if on_their_side else coords
