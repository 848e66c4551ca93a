"""What is chosen as one place: a candidate, or a group of them. Everything here is collective."""

import copy
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from lrbal._balancing.candidates import Readings
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, InputError
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout

_LARGEST_GROUP = 64  # every group is padded to the largest, so one huge group would multiply the memory


class Units:
    """Each candidate by itself. Arrays hold this rank's units, with `width` rows of `modes` and `factor` for each."""

    width = 1

    def __init__(self, readings: Readings) -> None:
        self.readings, self.layout = readings, readings.layout
        self.modes, self.factor, self.coords = readings.modes, readings.factor, _in_space(readings.catalogue)

    def reading(self, readings: Readings) -> "Units":
        """The same units on another plant."""
        other = copy.copy(self)
        other.readings, other.modes, other.factor = (
            readings,
            self.arranged(readings.modes),
            self.arranged(readings.factor),
        )
        return other

    def by_unit(self, values: Array, fill: float = 0) -> Array:
        """From a row for each candidate: units × width × the further axes."""
        return values[:, None]

    def members(self, units: ArrayLike) -> Array:
        """The candidates that the given units consist of."""
        return np.array(units, dtype=int)

    def present(self, units: ArrayLike) -> Array:
        """Which rows of the given units are candidates, and not padding: units × width."""
        return np.ones((np.size(units), 1), bool)

    def containing(self, indices: Array | list[int]) -> list[int]:
        """The units that the given candidates belong to."""
        return [int(index) for index in indices]

    def arranged(self, X: Array) -> Array:
        """From a row for each candidate, `width` rows for each unit."""
        return self.by_unit(X).reshape(self.layout.local * self.width, X.shape[1])

    def ends(self, units: ArrayLike) -> Array:
        """How many candidates the first 1, 2, … of the given units have."""
        return np.cumsum(self.present(units).sum(axis=1))

    def rows(self, X: Array, units: ArrayLike) -> Array:
        """Of an arranged matrix, on every rank: units × width × columns."""
        return self.layout.fetch(self._blocks(X), units)

    def stacked(self, X: Array, units: ArrayLike) -> Array:
        """The same, one below the other."""
        return self.rows(X, units).reshape(np.size(units) * self.width, X.shape[1])

    def in_chunks(self, X: Array, among: Array, columns: int) -> Iterator[tuple[slice, Array]]:
        """Some of this rank's units with their rows, in parts that keep so wide a product small. Not collective."""
        for part in tall.chunks(len(among), self.width * columns):
            yield part, self._blocks(X)[among[part]].reshape((part.stop - part.start) * self.width, X.shape[1])

    def _blocks(self, X: Array) -> Array:
        return X.reshape(self.layout.local, self.width, X.shape[1])


class Groups(Units):
    """The members of a group are moved to one rank, and padded with zero rows to one width."""

    def __init__(self, readings: Readings, labels: Array) -> None:
        self.readings, comm = readings, readings.layout.comm
        last = comm.max(labels.max(initial=-1.0))
        if comm.any(np.any(labels != np.round(labels))) or last < 0:
            raise InputError("groups must be whole numbers, and not all negative; give each probe's candidates one.")
        self._owners = np.where(labels < 0, -1, labels * comm.size // (last + 1))
        _, self._unit, sizes = np.unique(self._moved(labels), return_inverse=True, return_counts=True)
        self.layout, self.width = Layout.of(len(sizes), comm), int(comm.max(int(sizes.max(initial=1))))
        if self.width > _LARGEST_GROUP:
            raise InputError(
                f"a group has {self.width} candidates, and the most is {_LARGEST_GROUP}; check the groups."
            )
        self._slot = np.empty_like(self._unit)
        firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._slot[np.argsort(self._unit, kind="stable")] = np.arange(len(self._unit)) - firsts
        self._members = self.by_unit(readings.layout.indices(), -1)
        self.modes, self.factor = self.arranged(readings.modes), self.arranged(readings.factor)
        coords = _in_space(readings.catalogue)
        self.coords = None if coords is None else self.by_unit(coords).sum(axis=1) / sizes[:, None]
        if self.coords is not None and readings.catalogue.globe:
            self.coords /= np.maximum(np.linalg.norm(self.coords, axis=1, keepdims=True), 1e-300)

    def by_unit(self, values: Array, fill: float = 0) -> Array:
        table = np.full((self.layout.local, self.width, *values.shape[1:]), fill, values.dtype)
        table[self._unit, self._slot] = self._moved(values)
        return table

    def members(self, units: ArrayLike) -> Array:
        found = self.layout.fetch(self._members, units).ravel()
        return found[found >= 0]

    def present(self, units: ArrayLike) -> Array:
        return self.layout.fetch(self._members, units) >= 0

    def containing(self, indices: Array | list[int]) -> list[int]:
        here = [self.layout.indices()[(self._members == i).any(axis=1)].max(initial=-1) for i in indices]
        found = self.layout.comm.max(np.array(here, int))
        if np.any(found < 0):
            raise InputError("a given place has a negative group, so it is no candidate; correct one of the two.")
        return list(dict.fromkeys(found.tolist()))

    def _moved(self, X: Array) -> Array:
        comm = self.readings.layout.comm
        return np.concatenate(comm.alltoall([X[self._owners == rank] for rank in range(comm.size)]))


def _in_space(catalogue: Catalogue) -> Array | None:
    """Positions with straight distances. A globe is the unit sphere."""
    coords, globe = catalogue.coords, catalogue.globe
    return coords if coords is None or globe is None else globe.embedded(coords)[:, :3]
