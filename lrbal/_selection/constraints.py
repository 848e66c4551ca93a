"""Where places may go, and the candidates arranged for choosing under those rules."""

import numbers
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lrbal._balancing.candidates import Readings
from lrbal._base import Array, InputError, as_numbers, require_one_for_each
from lrbal._io.in_file import InFile
from lrbal._parallel.layout import Layout

Indices: TypeAlias = ArrayLike | set[int] | range

_LARGEST_GROUP = 64  # every group is padded to the largest, so one huge group would multiply the memory
_BEYOND_ROUNDING = 1.001  # widens a first, cheap search so that it misses nothing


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


class Units:
    """What is chosen: candidates, or groups of them padded with zero rows to one width. Collective.

    The members of a group are moved to one rank. Arrays hold this rank's units.
    """

    def __init__(self, candidates: Readings, rules: Constraints, barred: ArrayLike = ()) -> None:
        self.candidates, self.min_distance = candidates, rules.min_distance
        layout = self.layout = candidates.layout
        self.modes, self.factor, self.coords = candidates.modes, candidates.factor, candidates.catalogue.coords
        unfit = _unfit(candidates, rules)
        self.closed: Array = ~_mask(rules.allowed, layout) | unfit
        if np.size(barred):
            self.closed |= np.isin(layout.indices(), barred)
        self.costs = None if rules.costs is None else per_candidate("costs", rules.costs, layout)
        self.fixed = list(dict.fromkeys(as_indices("fixed", rules.fixed, layout.size).tolist()))
        self.width = 1
        self._members: Array | None = None
        groups = candidates.catalogue.probes if rules.groups is None else per_candidate("groups", rules.groups, layout)
        if groups is not None:
            self._group(np.where(unfit, -1, groups))
        if self.min_distance:
            if self.coords is None:
                raise InputError("a minimum distance needs the candidates' positions; give --coords.")
            self.closed |= np.isnan(self.coords).any(axis=1)
            self._first_axis = np.ascontiguousarray(self.coords[:, 0])
        self.open_count = int(layout.comm.sum(np.count_nonzero(~self.closed)))
        # Whether the choice is the plain one, to which the bounds of pivoted QR apply.
        inert = layout.comm.sum(np.count_nonzero(unfit)) * layout.comm.all(not candidates.modes[unfit].any())
        self.free = bool(self.open_count + inert == layout.size) and not (self.fixed or self.min_distance)
        self.free &= self.costs is None and groups is None

    def members(self, units: ArrayLike) -> Array:
        """The candidates that the given units consist of."""
        if self._members is None:
            return np.array(units, dtype=int)
        found = self.layout.fetch(self._members, units).ravel()
        return found[found >= 0]

    def present(self, units: ArrayLike) -> Array:
        """Which rows of the given units are candidates, and not padding: units × width."""
        return (
            np.ones((np.size(units), 1), bool)
            if self._members is None
            else self.layout.fetch(self._members, units) >= 0
        )

    def ends(self, units: ArrayLike) -> Array:
        """How many candidates the first 1, 2, … of the given units have."""
        return np.cumsum(self.present(units).sum(axis=1))

    def containing(self, indices: Array | list[int]) -> list[int]:
        """The units that the given candidates belong to."""
        if self._members is None:
            return [int(index) for index in indices]
        here = [self.layout.indices()[(self._members == i).any(axis=1)].max(initial=-1) for i in indices]
        found = self.layout.comm.max(np.array(here, int))
        if np.any(found < 0):
            raise InputError("a given place has a negative group, so it is no candidate; correct one of the two.")
        return list(dict.fromkeys(found.tolist()))

    def rows(self, X: Array, units: ArrayLike) -> Array:
        """The rows of `modes` or `factor` for each of the given units: units × width × columns."""
        layout = Layout(self.layout.offsets * self.width, self.layout.comm)
        rows = np.asarray(units, int)[:, None] * self.width + np.arange(self.width)
        return layout.fetch(X, rows.ravel()).reshape(*rows.shape, X.shape[1])

    def too_near(self, unit: int) -> Array:
        """This rank's units within the minimum distance of the given one."""
        if not self.min_distance or self.coords is None:
            return np.empty(0, int)
        centre, reach = self.layout.fetch(self.coords, [unit])[0], _BEYOND_ROUNDING * self.min_distance
        near = np.flatnonzero((self._first_axis > centre[0] - reach) & (self._first_axis < centre[0] + reach))
        return near[np.linalg.norm(self.coords[near] - centre, axis=1) < self.min_distance]

    def sample(self, size: int, seed: int) -> Array:
        """A seeded sample of the open units, or all of them, on every rank."""
        comm, open_units = self.layout.comm, self.layout.start + np.flatnonzero(~self.closed)
        numbers = np.random.default_rng(seed).choice(self.open_count, min(size, self.open_count), replace=False)
        return Layout.of(len(open_units), comm).fetch(open_units, np.sort(numbers))

    def _group(self, labels: Array) -> None:
        comm, indices = self.layout.comm, self.layout.indices()
        last = comm.max(labels.max(initial=-1.0))
        if comm.any(np.any(labels != np.round(labels))) or last < 0:
            raise InputError("groups must be whole numbers, and not all negative; give each probe's candidates one.")
        owners = np.where(labels < 0, -1, labels * comm.size // (last + 1))

        def moved(X: Array) -> Array:
            return np.concatenate(comm.alltoall([X[owners == rank] for rank in range(comm.size)]))

        _, unit, sizes = np.unique(moved(labels), return_inverse=True, return_counts=True)
        self.layout, self.width = Layout.of(len(sizes), comm), int(comm.max(int(sizes.max(initial=1))))
        if self.width > _LARGEST_GROUP:
            raise InputError(
                f"a group has {self.width} candidates, and the most is {_LARGEST_GROUP}; check the groups."
            )
        slot = np.empty_like(unit)
        slot[np.argsort(unit, kind="stable")] = np.arange(len(unit)) - np.repeat(np.cumsum(sizes) - sizes, sizes)

        def padded(X: Array, fill: float = 0) -> Array:
            table = np.full((len(sizes), self.width, *X.shape[1:]), fill, X.dtype)
            table[unit, slot] = moved(X)
            return table

        self.modes, self.factor = (
            padded(X).reshape(len(sizes) * self.width, X.shape[1]) for X in (self.modes, self.factor)
        )
        self._members, self.closed = padded(indices, -1), np.asarray(padded(self.closed).any(axis=1))
        self.costs = None if self.costs is None else padded(self.costs, -np.inf).max(axis=1)
        self.coords = None if self.coords is None else padded(self.coords).sum(axis=1) / sizes[:, None]
        self.fixed = self.containing(self.fixed)


def _unfit(candidates: Readings, rules: Constraints) -> Array:
    """Boundary states and multipliers, but for those that the user may have and has asked for."""
    unfit = np.zeros(candidates.layout.local, bool)
    if candidates.catalogue.never is not None:
        unfit |= candidates.catalogue.never
    if candidates.catalogue.on_request is not None and rules.allowed is None:
        unfit |= candidates.catalogue.on_request
    return unfit


def _mask(allowed: Indices | None, layout: Layout) -> Array:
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
