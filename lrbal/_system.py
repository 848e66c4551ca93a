"""The system E x' = A x + B u, y = C x + D u."""

import copy
import numbers
import os
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._backends import convert
from lrbal._backends.operators import Diagonal, Operator, Sparse, add
from lrbal._backends.pencil import Pencil, ShiftedSolve, load_backend
from lrbal._base import Array, InputError, as_numbers, require_choice, require_positive
from lrbal._parallel.comm import as_comm
from lrbal._parallel.layout import Layout

BACKENDS = ("auto", "scipy", "petsc")


@dataclass(frozen=True)
class Geometry:
    """Where the states are and how they are measured. Arrays hold this rank's rows."""

    states: Layout
    weights: Operator | None = None
    coords: Array | None = None

    @classmethod
    def of(cls, states: Layout, weights: Any, coords: Any) -> "Geometry":
        return cls(
            states,
            None if weights is None else convert.weight("weights", weights, states),
            None if coords is None else states.take(as_coords(coords, states.size), "coords"),
        )

    def weigh(self, X: Array) -> Array:
        return X if self.weights is None else self.weights(X)


def as_coords(value: Any, count: int) -> Array:
    """One row for each point. NaN marks a state that has no position."""
    coords = as_numbers("coords", value)
    if coords.ndim not in (1, 2) or np.iscomplexobj(coords) or np.isinf(coords).any():
        raise InputError("coords must be real and finite, with one row for each point; use NaN for no position.")
    if coords.ndim == 1:
        return coords[:, None]
    return coords.T if coords.shape[1] == count != len(coords) and len(coords) <= 3 else coords


class System:
    """E x' = A x + B u, y = C x + D u; or with `dt`, E x[k+1] = A x[k] + B u[k].

    Matrices are NumPy arrays, SciPy sparse matrices, LinearOperators or PETSc Mats, real or complex, and
    are never modified. Without B the system is forced everywhere, and without C observed everywhere.

    weights: the norm of a state is x* M x, with M this matrix or the diagonal matrix of this vector.
    coords: a position for each state; or for each output or input, if it has that many rows.
    comm: by default that of a PETSc A, or else all ranks. Each rank gives whole arrays, or its own states.
    solve: `solve(shift, X, adjoint)` returns (A + shift E)⁻¹ X, or (A + shift E)⁻* X, for columns X.
    preconditioner: an approximate `solve`, or a sparse matrix that approximates A, for GMRES.
    labels: a name for each state.

    Collective.
    """

    def __init__(
        self,
        A: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        E: Any = None,
        dt: float | None = None,
        weights: Any = None,
        coords: Any = None,
        comm: Any = None,
        solve: ShiftedSolve | None = None,
        preconditioner: Any = None,
        labels: Any = None,
    ) -> None:
        self._from_petsc = convert.is_petsc(A)
        self._comm = as_comm(A.getComm() if comm is None and self._from_petsc else comm)
        with self._comm.together():
            states = self._states = convert.state_layout(A, self._comm)
            self._A = convert.square("A", A, states)
            self._E = Diagonal(states) if E is None else convert.square("E", E, states)
            # B and C*: by symmetry most code serves both, indexed by `adjoint`.
            self._ports: tuple[Operator | None, Operator | None] = (
                None if B is None else convert.port("B", B, states, transposed=False),
                None if C is None else convert.port("C", C, states, transposed=True),
            )
            self.D = self._feedthrough(D)
            self.dt = None if dt is None else require_positive("dt", dt)
            self._geometry = Geometry(states)
            self._port_coords: list[Array | None] = [None, None]
            self._place(weights, coords)
            self._labels = None if labels is None else states.take(np.asarray(labels, str).ravel(), "labels")
            if solve is not None and not callable(solve):
                raise InputError("solve must be a function solve(shift, X, adjoint).")
            self._solve = solve
            self._preconditioner = self._approximation(preconditioner)
        # What a built-in model brings for closed-loop design.
        self._lqg: Any = None
        self._kernels: Any = None

    @property
    def n(self) -> int:
        """The number of states."""
        return self._states.size

    @property
    def rows(self) -> slice:
        """The states that this rank owns."""
        return self._states.mine

    @property
    def comm(self) -> Any:
        """The mpi4py communicator, or None without MPI."""
        return self._comm.user

    @property
    def A(self) -> Any:
        """This rank's rows of A, or None if it has no entries. Likewise E and B, and the columns of C."""
        return self._A.matrix

    @property
    def E(self) -> Any:
        return self._E.matrix

    @property
    def B(self) -> Any:
        return self._ports[0] and self._ports[0].matrix

    @property
    def C(self) -> Any:
        adjoint: Any = self._ports[1] and self._ports[1].matrix
        return None if adjoint is None else adjoint.conj().T

    @property
    def coords(self) -> Array | None:
        return self._geometry.coords

    def shifted(self, alpha: float) -> "System":
        """The same system with A − alpha E for A. Collective."""
        if not isinstance(alpha, numbers.Real) or not np.isfinite(float(alpha)):
            raise InputError(f"the shift is {alpha!r}; give a finite real number.")

        def moved(call: Any) -> Any:
            if isinstance(call, Operator):  # a preconditioner needs entries, so I stands in for an E without
                usable = call is self._A or isinstance(self._E, Sparse)
                return add(call, -alpha, self._E if usable else Diagonal(self._states))
            return call and (lambda shift, X, adjoint: call(shift - alpha, X, adjoint))

        system = copy.copy(self)
        system._A, system._solve, system._preconditioner = map(moved, (self._A, self._solve, self._preconditioner))
        return system

    def __repr__(self) -> str:
        inputs, outputs = ("all" if port is None else port.columns.size for port in self._ports)
        return f"<System: {self.n} states, {inputs} inputs, {outputs} outputs>"

    @property
    def _is_complex(self) -> bool:
        parts = (self._A, self._E, *self._ports, self._geometry.weights)
        return any(part is not None and part.is_complex for part in parts)

    def _backend(self, name: str) -> str:
        require_choice("backend", name, BACKENDS)
        if name == "scipy" and self._comm.size > 1:
            raise InputError("the scipy backend runs on one rank; use --backend petsc, or run without mpiexec.")
        if name != "auto":
            return name
        if self._comm.size > 1 or self._from_petsc or "-lrbal_" in os.environ.get("PETSC_OPTIONS", ""):
            return "petsc"
        return "petsc" if "petsc4py.PETSc" in sys.modules and _petsc_has_options() else "scipy"

    def _pencil(self, backend: str) -> Pencil:
        return Pencil(self._A, self._E, backend, self._solve, self._preconditioner)

    def _with(self, dt: Any = None, weights: Any = None, coords: Any = None, labels: Any = None) -> "System":
        """A copy with what is given replaced. Labels that are not one for each state are ignored."""
        system = copy.copy(self)
        system.dt = self.dt if dt is None else require_positive("dt", dt)
        system._place(weights, coords)
        if dt is not None or weights is not None or coords is not None:
            system._kernels = None  # they belong to the model's own grid, in continuous time
        if labels is not None and self._states.fits(len(labels)):
            system._labels = self._states.take(np.char.strip(np.asarray(labels, str)), "labels")
        return system

    def _place(self, weights: Any, coords: Any) -> None:
        """Set the weights and the coordinates that are given, and keep the others."""
        if coords is not None:
            coords = as_coords(coords, self.n)
            # Equal blocks on several ranks are one whole array, and not each rank's own states.
            alike = len(set(self._comm.allgather(coords[:64].tobytes()))) == 1
            if not self._states.fits(len(coords)) or (alike and len(coords) != self.n):
                self._port_coords = [
                    coords[port.columns.mine] if port and port.columns.size == len(coords) else None
                    for port in self._ports
                ]
                coords = coords if all(found is None for found in self._port_coords) else None
        old, new = self._geometry, Geometry.of(self._states, weights, coords)
        self._geometry = Geometry(
            self._states, new.weights or old.weights, old.coords if new.coords is None else new.coords
        )

    def _feedthrough(self, value: Any) -> Array | None:
        if value is None:
            return None
        if convert.is_petsc(value):
            port = convert.port("D", value, Layout.of(value.getLocalSize()[0], self._comm), transposed=False)
            value = port.rows.gather(port.dense())
        if sp.issparse(value):
            value = value.toarray() if value.count_nonzero() else 0.0
        D = as_numbers("D", value)
        if not np.isfinite(D).all():
            raise InputError("D contains NaN or infinity; check how it was assembled or exported.")
        if D.size <= 1 and not D.any():
            return None
        B, C = self._ports
        if B is None or C is None:
            raise InputError("D is given without B or C; give both, or leave D out.")
        shape = (C.columns.size, B.columns.size)
        if D.shape != shape and not (1 in shape and D.size == max(shape)):
            raise InputError(f"D has shape {D.shape}; give {shape}, a row for each output and a column for each input.")
        return D.reshape(shape)

    def _approximation(self, value: Any) -> Any:
        if value is None or (callable(value) and not convert.is_petsc(value) and not hasattr(value, "shape")):
            return value
        M = convert.square("preconditioner", value, self._states)
        if not isinstance(M, Sparse):
            raise InputError(
                "the preconditioner must follow the shift: give a sparse matrix that approximates A, or a "
                "function preconditioner(shift, X, adjoint)."
            )
        return M


def _petsc_has_options() -> bool:
    try:
        return load_backend("petsc").has_options()
    except InputError:
        return False
