"""What is known of the candidates before any work. Everything here is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lrbal._backends.operators import Operator
from lrbal._base import Array
from lrbal._model.geometry import Geometry, averaged
from lrbal._model.globe import Globe
from lrbal._model.record import Model
from lrbal._model.sites import OnMesh
from lrbal._parallel.layout import Layout

_HALF = 0.49  # of a row's squared entries, with room for rounding: a strain gauge also reads nodes below the surface


@dataclass(frozen=True, eq=False)
class Surface:
    """Which of this rank's candidates lie on it. That is found only on demand, as a large mesh takes a while."""

    find: Callable[[], Array]

    @classmethod
    def of(cls, geometry: Geometry) -> "Surface | None":
        on_mesh, nodes = geometry.on_mesh, geometry.nodes
        if on_mesh is not None and on_mesh.has_body:
            return cls(partial(_of_mesh, on_mesh, geometry.states, geometry.halves is not None))
        if nodes is None or nodes.on_surface is None:
            return None
        return cls(np.r_[nodes.on_surface, False][nodes.of_states(geometry.states.indices())].copy)

    @cached_property
    def mask(self) -> Array:
        return self.find()


def _amid_on_globe(reader: Operator, coords: Array, globe: Globe) -> Array | None:
    """With longitudes in the range of the states'. The plain mean has no rounding, and serves where it agrees."""
    plain, in_space = averaged(reader, coords), averaged(reader, globe.embedded(coords))
    if plain is None or in_space is None:
        return None
    centres, west = globe.projected(in_space), -180 * reader.comm.any(np.any(coords[:, globe.longitude] < 0))
    centres[:, globe.longitude] = (centres[:, globe.longitude] - west) % 360 + west
    return np.where(np.isclose((plain - centres + 180) % 360, 180, rtol=1e-12), plain, centres)


def _of_mesh(on_mesh: OnMesh, states: Layout, is_structure: bool) -> Array:
    return states.scatter(states.comm.on_root(lambda: on_mesh.on_surface(states.size, is_structure)))


def _through(reader: Operator, of_states: Surface | None) -> Surface | None:
    return None if of_states is None or reader.matrix is None else Surface(partial(_mostly_on, reader, of_states))


def _mostly_on(reader: Operator, of_states: Surface) -> Array:
    return np.asarray(averaged(reader, 1.0 * of_states.mask[:, None]))[:, 0] > _HALF


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Arrays hold this rank's candidates."""

    layout: Layout
    coords: Array | None = None
    labels: Array | None = None
    never: Array | None = None  # a mask of those that cannot be chosen
    on_request: Array | None = None  # and of those that can only if they are named as allowed
    probes: Array | None = None  # the groups, unless the user gives others
    surface: Surface | None = None
    globe: Globe | None = None
    half: int | None = None  # if they are a structure's states: the half that has the usual places, 0 for q
    nodes: Array | None = None  # their numbers among the `node_count` that a structure's files list
    node_count: int = 0

    @classmethod
    def of_states(cls, geometry: Geometry, adjoint: bool, never: Array | None, on_request: Array | None) -> "Catalogue":
        states, listed = geometry.states, geometry.nodes
        return cls(
            states,
            geometry.coords,
            geometry.labels,
            never,
            on_request,
            surface=Surface.of(geometry),
            globe=geometry.globe,
            half=None if geometry.halves is None else geometry.halves[adjoint],
            nodes=None if listed is None else listed.of_states(states.indices()),
            node_count=0 if listed is None else listed.count,
        )

    @classmethod
    def of_ports(cls, model: Model, adjoint: bool, layout: Layout) -> "Catalogue":
        """Of the rows of the model's C, or the columns of its B."""
        reader = model.readers[adjoint]
        assert reader is not None
        return cls(layout, model.coords_of_reader(adjoint), surface=_through(reader, Surface.of(model.geometry)))

    def through(self, reader: Operator, coords: Array | None, labels: Array | None) -> "Catalogue":
        """Of the columns of `reader`, which has a row for each of these. By default each lies amid its entries."""
        globe = self.globe
        if coords is None and self.coords is not None:
            coords = averaged(reader, self.coords) if globe is None else _amid_on_globe(reader, self.coords, globe)
        elif coords is None or self.coords is None or coords.shape[1] != self.coords.shape[1]:
            globe = None
        return Catalogue(reader.columns, coords, labels, surface=_through(reader, self.surface), globe=globe)

    def in_usual_half(self) -> Array:
        return np.asarray(2 * self.layout.indices() // self.layout.size == self.half)
