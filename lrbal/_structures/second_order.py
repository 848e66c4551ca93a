"""The checked record of a structure, from what the user gave. Everything here is collective."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._assumptions import assume
from lrbal._backends import convert
from lrbal._backends.operators import Diagonal, Operator, Sparse
from lrbal._base import Array, FilePath, InputError, Matrix, as_numbers, require_choice, require_positive
from lrbal._model.geometry import Geometry
from lrbal._model.mesh import Mesh
from lrbal._model.record import FREEDOMS_OF_A_NODE, Model
from lrbal._model.triangles import whole_structure
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._storage.identity import Identity, fingerprint
from lrbal._structures.structure import MEASURES, Structure


@dataclass(frozen=True, eq=False)
class SecondOrder(Model):
    """The first-order form of a structure, in the states (q, q')."""

    structure: Structure = field(kw_only=True)

    @property
    def freedoms(self) -> Layout:
        return self.structure.M.rows

    @property
    def field_names(self) -> tuple[str, ...]:
        return "displacement", "velocity"

    @property
    def described(self) -> tuple[Operator | None, Operator | None]:
        A = None if self.structure.damping_ratio else self.A
        return A, None if self.structure.measure == "acceleration" else self.C_adjoint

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
        return super().meshed(path, read, with_weights=False)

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
    turning = np.zeros(freedoms.local, bool)
    if rotations is not None:
        turning = freedoms.take(as_numbers("rotations", rotations).ravel() != 0, "rotations", "degree of freedom")
    structure = Structure(M, K, D, ratio, coefficients, measure, turning)
    A, E = structure.first_order()
    B, C_adjoint = _port("B", matrices["B"], structure), _port("C", matrices["C"], structure)
    geometry = Geometry(structure.states)
    return SecondOrder(
        A, E, B, C_adjoint, None, None, geometry, from_petsc=convert.is_petsc(matrices["K"]), structure=structure
    )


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
    shape = getattr(value, "shape", ())
    length = shape[-1 if adjoint else 0] if shape else 0
    spans_both = length == structure.states.size and not (structure.M.rows.size in shape and 1 in shape)
    if not structure.M.comm.all(spans_both):
        return structure.port(convert.port(name, value, structure.M.rows, adjoint), adjoint)
    if adjoint and structure.measure != "displacement":
        raise InputError("C has columns for both q and q', which says what it reads; leave out `measure`.")
    return convert.port(name, value, structure.states, adjoint)
