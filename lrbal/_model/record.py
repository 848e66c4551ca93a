"""The record behind a `System`: checked operators, which nothing changes. Every method is collective."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lrbal._assumptions import assume
from lrbal._backends.multigrid import Unscaled
from lrbal._backends.operators import Diagonal, Operator, Sparse, add, scaled
from lrbal._backends.pencil import Pencil, ShiftedSolve, load_backend, usual_backend
from lrbal._base import Array, FilePath, InputError, Matrix, require_one_for_each, require_positive, warn
from lrbal._model.gaussians import Gaussians
from lrbal._model.geometry import Geometry, as_coords, averaged
from lrbal._model.lqg_weights import LQG
from lrbal._model.mesh import Mesh
from lrbal._model.sites import Field, Located, sites_on
from lrbal._pair import Pair, each_side
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._storage.identity import Identity, fingerprint

_COMPARED_ROWS = 64  # enough to tell the ranks' own coordinates from copies of one array
FREEDOMS_OF_A_NODE = (2, 3, 6)


@dataclass(frozen=True, eq=False)
class Model:
    """E x' = A x + B u, y = C x + D u. Without B it is forced everywhere, and without C observed everywhere."""

    A: Operator
    E: Operator
    B: Operator | None
    C_adjoint: Operator | None
    D: Array | None
    dt: float | None
    geometry: Geometry
    given_coords: Pair[Array | None] = Pair(None, None)  # of the sensors and the actuators among C and B
    solve: ShiftedSolve | None = None
    preconditioner: Operator | ShiftedSolve | None = None
    from_petsc: bool = False
    boundary: Array | None = None  # the user's mask of this rank's freedoms; None leaves it to be guessed
    assumptions: tuple[str, ...] = ()  # that were made in reading it
    actuators: Operator | None = None  # the user's own candidates, which like B may set the values on a boundary
    # What a built-in model brings for closed-loop design.
    lqg: LQG = LQG()
    gaussians: Gaussians | None = None
    point_sensors: Operator | None = None  # C* of a sensor at every state, where that reads other than its value
    velocities: Operator | None = None  # for accelerations: C* of the outputs that those are the rates of

    @property
    def states(self) -> Layout:
        return self.geometry.states

    @property
    def freedoms(self) -> Layout:
        """What the user gives a position or a label for. There is a state for each in every field."""
        return self.states

    @property
    def field_names(self) -> tuple[str, ...]:
        return ("x",)

    @property
    def described(self) -> tuple[Operator | None, Operator | None]:
        """A and C*, as far as they describe the system."""
        return self.A, self.C_adjoint

    @property
    def comm(self) -> Comm:
        return self.states.comm

    @property
    def drivers(self) -> Pair[Operator | None]:
        """What drives each side."""
        return Pair(self.B, self.C_adjoint)

    @property
    def readers(self) -> Pair[Operator | None]:
        """What reads each side's modes, with a column for each sensor or actuator."""
        return Pair(self.C_adjoint, self.B)

    @property
    def dtype(self) -> np.dtype:
        parts = (self.A, self.E, *self.drivers, self.geometry.weights)
        return np.dtype(complex if any(part is not None and part.is_complex for part in parts) else float)

    def identity(self) -> Identity:
        operators = (self.A, self.E, *self.drivers, self.geometry.weights)
        named = [] if self.boundary is None else [fingerprint(Diagonal(self.freedoms, 1.0 * self.boundary))]
        return Identity([self.dt is None, *map(fingerprint, operators), *named], [])

    def backend(self, name: str) -> str:
        """What `auto` stands for."""
        if name == "scipy" and self.comm.size > 1:
            raise InputError("the scipy backend runs on one rank; use `backend='petsc'`, or run without mpiexec.")
        if name != "auto":
            return name
        return "petsc" if self.from_petsc or _petsc_has_options() else usual_backend(self.comm)

    def pencil(
        self, backend: str, memory: float | None = None, tolerant: bool = False, unscaled: Unscaled | None = None
    ) -> Pencil:
        return Pencil(self.A, self.E, backend, self.solve, self.preconditioner, memory, tolerant, unscaled)

    def shifted(self, alpha: float) -> "Model":
        """With A − alpha E for A."""

        def moved(solve: ShiftedSolve) -> ShiftedSolve:
            return lambda shift, X, adjoint: solve(shift - alpha, X, adjoint)

        preconditioner = self.preconditioner
        if isinstance(preconditioner, Operator):  # it needs entries, so I stands in for an E without
            mass = self.E if isinstance(self.E, Sparse) else Diagonal(self.states)
            preconditioner = add(preconditioner, -alpha, mass)
        elif preconditioner is not None:
            preconditioner = moved(preconditioner)
        solve = None if self.solve is None else moved(self.solve)
        E = self.E
        if self.boundary is not None and self.freedoms is self.states:  # whose rows are no differential equations
            E = scaled(E, 1.0 - self.boundary[:, None], None)
        A = add(self.A, -alpha, E)
        return replace(self, A=A, solve=solve, preconditioner=preconditioner)

    def less_growth(self, rate: float) -> "Model":
        """Each mode of it grows by that rate less, in continuous time as in discrete."""
        if self.dt is None:
            return self.shifted(rate)
        factor = float(np.exp(rate * self.dt))

        def rescaled(solve: ShiftedSolve) -> ShiftedSolve:
            return lambda shift, X, adjoint: solve(shift * factor, X, adjoint)

        preconditioner = self.preconditioner
        if preconditioner is not None and not isinstance(preconditioner, Operator):
            preconditioner = rescaled(preconditioner)
        E = scaled(self.E, np.full((self.states.local, 1), factor), None)
        return replace(self, E=E, solve=self.solve and rescaled(self.solve), preconditioner=preconditioner)

    def amended(
        self,
        dt: float | None = None,
        weights: "Matrix | None" = None,
        coords: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> "Model":
        """With what is given replaced."""
        model = self
        if dt is not None or weights is not None or coords is not None:
            model = replace(model, gaussians=None)  # they belong to the model's own grid, in continuous time
        if dt is not None:
            model = model.discrete(require_positive("dt", dt))
        if weights is not None:
            checked = Geometry.of(self.states, weights, None).weights
            model = replace(model, geometry=replace(model.geometry, weights=checked))
        if coords is not None:
            model = model.located(as_coords(coords, self.freedoms.size))
        return model if labels is None else model.labelled(labels)

    def discrete(self, dt: float) -> "Model":
        return replace(self, dt=dt)

    def takes_labels(self, count: int) -> bool:
        """Whether that is one for each state, or for each degree of freedom. Collective."""
        return self.comm.all(count == self.freedoms.size) or self.states.fits(count)

    def labelled(self, labels: ArrayLike) -> "Model":
        """Labels that do not fit are left out, with a warning."""
        names = np.asarray(labels, str).ravel()
        count = len(names)
        if not self.takes_labels(count):
            warn(f"the labels are left out, as there are {count} for {self.states.size} states; give one for each.")
            return self
        if self.comm.all(count == self.freedoms.size):
            names = names[self.states.indices() % count]
        own = self.states.take(np.char.strip(names), "labels")
        return replace(self, geometry=replace(self.geometry, labels=own))

    def located(self, coords: Array) -> "Model":
        """With positions for the states; or for the outputs or the inputs, if there is a row for each of those."""
        # Equal blocks on several ranks are one whole array, and not each rank's own states.
        alike = self._is_on_all_ranks(coords)
        if not self.states.fits(len(coords)) or (alike and len(coords) != self.states.size):

            def own_rows(reader: Operator | None) -> Array | None:
                return coords[reader.columns.mine] if reader and reader.columns.size == len(coords) else None

            given = self.readers.map(own_rows)
            if given.direct is not None or given.adjoint is not None:
                return replace(self, given_coords=given)
            if alike:
                require_one_for_each(coords[:, 0], self.states.size, "coords")
        return replace(self, geometry=replace(self.geometry, coords=self.states.take(coords, "coords")))

    def meshed(self, path: FilePath, read: Callable[[FilePath], Mesh], with_weights: bool) -> "Model":
        """With a state at each point or cell of the mesh, or with the 2 or 3 components of a vector there."""
        count = self.freedoms.size

        def locate() -> Located:
            grid = read(path)
            each = [k for k in (1, *FREEDOMS_OF_A_NODE) if k * grid.count("point") == count]
            shape = (count // each[0], each[0]) if each and count != grid.count("cell") else (count,)
            fields = [Field(name, shape) for name in self.field_names]
            sites = sites_on(grid, fields[0], os.fspath(path))
            assume(
                f"By their number, the states lie on the {sites.kind}s of {os.fspath(path)}, in its order and "
                f"{count // shape[0]} at each. To overrule that, give `coords`."
            )
            return Located.of(fields, [sites] * len(fields))

        found = Geometry.located(self.states, locate)
        if with_weights and found.weights is not None:
            assume("The weights are the sizes of the mesh's cells. To overrule that, give `weights`.")
        weights = found.weights if with_weights else self.geometry.weights
        geometry = replace(self.geometry, weights=weights, coords=found.coords, on_mesh=found.on_mesh)
        return replace(self, geometry=geometry, gaussians=None)

    def _is_on_all_ranks(self, coords: Array) -> bool:
        return len(set(self.comm.allgather(coords[:_COMPARED_ROWS].tobytes()))) == 1

    def reader_coords(self) -> Pair[Array | None]:
        return each_side(self.coords_of_reader)

    def coords_of_reader(self, adjoint: bool) -> Array | None:
        """Where each output, or each input, is: as given, or else the centre of its squared entries."""
        reader, given, coords = self.readers[adjoint], self.given_coords[adjoint], self.geometry.coords
        return given if given is not None or reader is None or coords is None else averaged(reader, coords)

    def closed(self, adjoint: bool) -> tuple[Array | None, Array | None]:
        """The states that by their kind are never sensors, or actuators, and those that are only on request."""
        return None, None


def _petsc_has_options() -> bool:
    if "-lrbal_" in os.environ.get("PETSC_OPTIONS", ""):
        return True
    try:
        return "petsc4py.PETSc" in sys.modules and load_backend("petsc").has_options()
    except InputError:
        return False
