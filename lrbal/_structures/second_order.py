"""The checked record of a structure, from what the user gave. Everything here is collective."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from lrbal._assumptions import assume
from lrbal._backends import convert
from lrbal._backends.operators import Diagonal, Operator, Sparse
from lrbal._base import Array, FilePath, InputError, Matrix, as_numbers, require_choice, require_positive
from lrbal._model.geometry import Geometry
from lrbal._model.mesh import Mesh
from lrbal._model.record import FREEDOMS_OF_A_NODE, Model
from lrbal._model.sites import FieldOnMesh, OnMesh, Scattered
from lrbal._model.triangles import whole_structure
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._storage.identity import Identity, fingerprint
from lrbal._structures.freedoms import DIRECTIONS, MEASURES, directions_in, port_of
from lrbal._structures.measured import Measured, checked_modes, checked_shapes
from lrbal._structures.structure import Structure


@dataclass(frozen=True, eq=False)
class Vibratory(Model):
    """The first-order form of a structure, in the states (q, q')."""

    structure: Structure | Measured = field(kw_only=True)

    @property
    def freedoms(self) -> Layout:
        return self.structure.layout

    @property
    def field_names(self) -> tuple[str, ...]:
        return "displacement", "velocity"

    @property
    def described(self) -> tuple[Operator | None, Operator | None]:
        A = self.A if self.structure.damping_ratio is None else None
        return A, None if self.structure.measure == "acceleration" else self.C_adjoint

    def closed(self, adjoint: bool) -> tuple[Array, Array]:
        return self.structure.closed(adjoint)

    def plain(self) -> Model:
        """The matrices alone."""
        held = None if self.boundary is None else self.structure.in_both(1.0 * self.boundary[:, None])[:, 0] > 0
        return replace(Model(**{part.name: getattr(self, part.name) for part in fields(Model)}), boundary=held)

    def identity(self) -> Identity:
        if None not in self.drivers:
            return super().identity()
        forced_and_read = [fingerprint(Diagonal(self.states, 1.0 * mask)) for mask in self.structure.usual_places]
        return Identity(super().identity().main, forced_and_read)

    def shifted(self, alpha: float) -> Model:
        return Model.shifted(
            replace(self, structure=replace(self.structure, shift=self.structure.shift + alpha)), alpha
        )

    def discrete(self, dt: float) -> Model:
        if self.structure.needs_modes:
            raise InputError("a second-order model is continuous in time; leave out `dt`.")
        return self.plain().discrete(dt)

    def located(self, coords: Array) -> Model:
        spread = self._at_each_freedom(coords)
        if spread is None:
            return super().located(coords)
        return replace(self, geometry=replace(self.geometry, coords=self.structure.in_both(spread)))

    def meshed(self, path: FilePath, read: Callable[[FilePath], Mesh], with_weights: bool) -> Model:
        """Matrices often lack the held nodes of their mesh. The positions then say which nodes they have."""
        grid = self.comm.on_root(lambda: read(path))
        on_mesh = self._matched(grid)
        if on_mesh is None:
            return super().meshed(path, lambda _: cast(Mesh, grid), with_weights=False)
        assume(f"By their positions, the degrees of freedom lie on some of the points of {os.fspath(path)}.")
        return replace(self, geometry=replace(self.geometry, on_mesh=on_mesh))

    def _matched(self, grid: Mesh | None) -> OnMesh | None:
        """None where the mesh's own order serves, or the positions do not. Only rank 0 has the mesh."""
        geometry, count = self.geometry, self.freedoms.size
        if geometry.coords is None or geometry.coords.shape[1] > 3:
            return None
        coords, labels = (
            X if X is None else self.states.collect(X)[:count] for X in (geometry.coords, geometry.labels)
        )

        def match() -> OnMesh | None:
            assert grid is not None and coords is not None
            points = np.array(grid.grid.points, float)
            each, left_over = divmod(count, max(len(points), 1))
            if not left_over and np.allclose(np.repeat(points[:, : coords.shape[1]], each, axis=0), coords):
                return None
            named = np.array([DIRECTIONS.index(own) if own in DIRECTIONS else -1 for own in directions_in(labels)])
            spread = Scattered.by_position(coords, named if np.any(named >= 0) else None, points)
            if spread is None:
                return None
            halves = zip(self.field_names, (slice(0, count), slice(count, 2 * count)))
            return OnMesh(None, tuple(FieldOnMesh(name, rows, "point", spread) for name, rows in halves), grid.has_body)

        found = self.comm.decide(match)
        return found and replace(found, mesh=grid)

    def _at_each_freedom(self, coords: Array) -> Array | None:
        """This rank's, from a row for each degree of freedom, or for each node if those follow each other."""
        freedoms = self.freedoms
        if self.comm.all(len(coords) == self.states.size):
            return None
        if self.comm.all(len(coords) == freedoms.size):
            return coords[freedoms.mine]
        if not self._is_on_all_ranks(coords):
            return coords if freedoms.fits(len(coords)) else None
        each, left_over = divmod(freedoms.size, max(len(coords), 1))
        ports = [reader.columns.size for reader in self.readers if reader]
        if left_over or each not in FREEDOMS_OF_A_NODE or len(coords) in ports:
            return None
        assume(
            f"Each row of `coords` is a node with {each} consecutive degrees of freedom. To overrule that, give a row "
            "for each degree of freedom."
        )
        return coords[freedoms.indices() // each]


@dataclass(frozen=True, eq=False)
class SecondOrder(Vibratory):
    structure: Structure = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Modal(Vibratory):
    structure: Measured = field(kw_only=True)


def modal_model(shapes: Matrix, frequencies: Any, ratios: Any, measure: str, rotations: Any, comm: Comm) -> Modal:
    require_choice("measure", measure, MEASURES)
    layout, vectors = checked_shapes(shapes, np.size(frequencies), comm)
    parts = checked_modes(vectors, frequencies, ratios)
    structure = Measured(*parts, layout=layout, measure=measure, rotations=_turning(rotations, layout))
    geometry = Geometry(structure.states, halves=structure.halves)
    return Modal(*structure.first_order(), None, None, None, None, geometry, structure=structure)


def second_order_model(
    matrices: dict[str, "Matrix | None"],
    damping_ratio: float | None,
    rayleigh: Sequence[float] | None,
    measure: str,
    rotations: Any,
    comm: Comm,
) -> SecondOrder:
    """`matrices` has M, K, D, B and C."""
    require_choice("measure", measure, MEASURES)
    dampings = {"D": matrices["D"], "a damping ratio": damping_ratio, "Rayleigh's coefficients": rayleigh}
    if len(given := [name for name, value in dampings.items() if value is not None]) > 1:
        raise InputError(
            f"{' and '.join(given)} are both given; choose one. `names={{'D': ''}}` leaves out a file's D."
        )
    freedoms = convert.state_layout(matrices["K"], comm)
    entries = {name: _with_entries(name, matrices[name], freedoms) for name in "MKD" if matrices[name] is not None}
    entries = whole_structure(entries)
    M, K, D = entries["M"], entries["K"], entries.get("D")
    coefficients = None
    if D is None:
        alpha, beta = coefficients = (0.0, 0.0) if rayleigh is None else _coefficients(rayleigh)
        D = Sparse(sp.csr_array(alpha * M.matrix + beta * K.matrix), freedoms, freedoms)
    ratio = None if damping_ratio is None else require_positive("the damping ratio", damping_ratio)
    turning = _turning(rotations, freedoms)
    structure = Structure(M, K, D, ratio, coefficients, layout=freedoms, measure=measure, rotations=turning)
    A, E = structure.first_order()
    B, C_adjoint = _port("B", matrices["B"], structure), _port("C", matrices["C"], structure)
    geometry = Geometry(structure.states, halves=structure.halves)
    return SecondOrder(
        A, E, B, C_adjoint, None, None, geometry, from_petsc=convert.is_petsc(matrices["K"]), structure=structure
    )


def _turning(rotations: Any, freedoms: Layout) -> Array:
    if rotations is None:
        return np.zeros(freedoms.local, bool)
    return freedoms.take(as_numbers("rotations", rotations).ravel() != 0, "rotations", "degree of freedom")


def _with_entries(name: str, value: "Matrix | None", freedoms: Layout) -> Sparse:
    shape = getattr(value, "shape", None)
    if shape is not None and len(shape) == 2 and shape[1] != freedoms.size:
        raise InputError(
            f"{name} has shape {shape}, but K has {freedoms.size} rows; a second-order model needs one square size."
        )
    M = convert.square(name, value, freedoms)
    if not isinstance(M, Sparse):
        raise InputError(f"{name} has no entries; give an array, a sparse matrix or an assembled Mat.")
    return M


def _coefficients(rayleigh: Any) -> tuple[float, float]:
    values = list(rayleigh) if np.ndim(rayleigh) == 1 else []
    if len(values) != 2 or not all(isinstance(x, numbers.Real) and 0 <= float(x) < np.inf for x in values):
        raise InputError(f"rayleigh is {rayleigh!r}; give ALPHA and BETA of D = ALPHA·M + BETA·K, both 0 or more.")
    return float(values[0]), float(values[1])


def _port(name: str, value: "Matrix | None", structure: Structure) -> Operator | None:
    """It may also span both q and q'."""
    if value is None:
        return None
    adjoint = name == "C"
    port, spans_both = port_of(name, value, adjoint, structure.layout, structure.halves[not adjoint])
    if spans_both and adjoint and structure.measure != "displacement":
        raise InputError("C has columns for both q and q', which says what it reads; leave out `measure`.")
    return port
