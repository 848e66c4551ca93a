"""Candidates: an operator on the states, with a column for each place. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np

from lrbal._backends.operators import Diagonal, Operator, product
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array
from lrbal._model.gaussians import Gaussians
from lrbal._model.geometry import Geometry
from lrbal._model.links import inputs_acting
from lrbal._model.opened import Opened
from lrbal._parallel.layout import Layout

_PARTS, _FEWEST_COLUMNS = 16, 8  # a factor is read in parts, which bounds the temporaries


@dataclass(frozen=True, eq=False)
class Readings:
    """What the candidates see of a reduced plant: one row each.

    For sensors C, `modes` is C Ψ and `factor` is C Z, so that factor·factor* is their gramian C P C*.
    """

    catalogue: Catalogue
    modes: Array
    factor: Array
    discarded: Array | None = None  # if `factor` is truncated, C D for the samples D of the rest
    fed: Array | None = None  # in discrete time, what they read at once of the inputs
    shapes: Array | None = None  # of a structure, what they read of the modes in its `Vibrations`

    @property
    def layout(self) -> Layout:
        return self.catalogue.layout

    def truncated(self, rank: int) -> "Readings":
        return replace(self, modes=self.modes[:, :rank])


@dataclass(frozen=True, eq=False)
class CandidateSet:
    """`reader` is C* of all possible sensors, or B of all possible actuators."""

    reader: Operator
    catalogue: Catalogue
    instant: Operator | None = None  # F, if they also read F* r of a right-hand side r at once
    shares: Array | float = 1.0  # how much each counts where all act at once
    gaussians: Gaussians | None = None  # their shape, if they may also stand between the grid's points

    def read(self, modes: Array, factor: Array, discarded: Array | None, overwrite: bool = False) -> Readings:
        """With `overwrite` it may use up `factor`, which is the largest array of a run."""
        reader = self.reader
        in_place = overwrite and reader.columns.local == len(factor)
        seen = factor if in_place else np.empty((reader.columns.local, factor.shape[1]), factor.dtype)
        width = max(factor.shape[1] // _PARTS, _FEWEST_COLUMNS)
        for start in range(0, factor.shape[1], width):
            seen[:, start : start + width] = reader(factor[:, start : start + width], True)
        return Readings(
            self.catalogue, reader(modes, True), seen, None if discarded is None else reader(discarded, True)
        )


@dataclass(frozen=True, eq=False)
class Own:
    """The user's own candidates of one kind. `reader` is their C* or B, on the user's states."""

    reader: Operator
    coords: Array | None
    labels: Array | None

    def catalogue(self, states: Catalogue) -> Catalogue:
        """Those that touch only states which cannot be chosen, such as held ones, cannot be either."""
        found = states.through(self.reader, self.coords, self.labels)
        return found if states.never is None else replace(found, never=~inputs_acting(self.reader, ~states.never)[:, 0])

    def readings(self, states: Readings) -> Readings:
        """From those of a unit row, or a unit column, at each state."""
        parts = (states.modes, states.factor, states.discarded, states.fed, states.shapes)
        return Readings(self.catalogue(states.catalogue), *(X if X is None else self.reader(X, True) for X in parts))  # type: ignore[arg-type]

    def among(self, states: CandidateSet) -> CandidateSet:
        """Likewise."""
        instant = states.instant and product(states.instant, self.reader)
        return CandidateSet(product(states.reader, self.reader), self.catalogue(states.catalogue), instant)


def of_ports(system: Opened, adjoint: bool) -> CandidateSet | None:
    """The rows of the system's own C, or the columns of its B, if it has that."""
    reader = system.condensation.readers[adjoint]
    if reader is None:
        return None
    instant = (None if adjoint else system.model.velocities) or system.instant_part(reader, adjoint)
    return CandidateSet(reader, Catalogue.of_ports(system.condensation.original, adjoint, reader.columns), instant)


def of_states(system: Opened, adjoint: bool) -> CandidateSet:
    """A value, or a point force, at each of the user's states."""
    condensation = system.condensation
    geometry, (never, on_request) = condensation.original.geometry, condensation.closed(adjoint)
    # Candidates that sample a continuum count by their cells, or finer grids would get stronger control.
    shares = abs(geometry.weigh(1.0 - condensation.boundary[:, None]))
    for mask in (mask for mask in (never, on_request) if mask is not None):
        shares[mask] = 0
    reader = condensation.reader(system.ports.point_readers[adjoint], adjoint)
    instant = system.instant_part(reader, adjoint)
    if system.model.velocities and not adjoint:
        instant = condensation.reader(Diagonal(system.model.states), adjoint)
    return CandidateSet(reader, Catalogue.of_states(geometry, adjoint, never, on_request), instant, shares)


def of_loads(system: Opened) -> CandidateSet:
    """A unit column of B at each of the user's states. A point force is another only if there are weights."""
    condensation = system.condensation
    reader = condensation.reader(Diagonal(system.model.states), True)
    catalogue = Catalogue.of_states(condensation.original.geometry, True, condensation.boundary, None)
    return CandidateSet(reader, catalogue, system.instant_part(reader, True))


def of_gaussians(system: Opened, adjoint: bool) -> CandidateSet | None:
    """One at each grid point, if the model brings them."""
    gaussians = system.model.gaussians
    if gaussians is None:
        return None
    found = of_ports(system, adjoint) or replace(of_states(system, adjoint), reader=gaussians.everywhere(not adjoint))
    return replace(found, gaussians=gaussians)


def of_data(geometry: Geometry, factor: Array | None) -> CandidateSet:
    """A value at each state. A component that is zero throughout, as in a plane flow, is no part of its probe."""
    never = geometry.masked
    if geometry.probes is not None and factor is not None:
        are_zero = np.count_nonzero(factor, axis=1) == 0
        never = are_zero if never is None else never | are_zero
    catalogue = replace(Catalogue.of_states(geometry, False, never, None), probes=geometry.probes)
    return CandidateSet(Diagonal(geometry.states), catalogue)
