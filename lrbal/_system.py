"""The system E x' = A x + B u, y = C x + D u, as users give it."""

import numbers
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lrbal._assumptions import noting
from lrbal._backends import convert
from lrbal._backends.operators import Diagonal, Operator, Sparse
from lrbal._backends.pencil import ShiftedSolve
from lrbal._base import Array, FilePath, InputError, Matrix, MpiComm, as_numbers, require_positive
from lrbal._facade import Facade, show
from lrbal._io.in_file import in_file
from lrbal._io.masks import Indices, as_mask
from lrbal._io.series.opening import open_mesh
from lrbal._model.geometry import Geometry
from lrbal._model.record import Model
from lrbal._model.triangles import mirrored_halves
from lrbal._parallel.comm import as_comm
from lrbal._parallel.layout import Layout
from lrbal._structures.freedoms import Measure
from lrbal._structures.second_order import modal_model, second_order_model


class System(Facade[Model]):
    """The linear system E x' = A x + B u, y = C x + D u; or with `dt`, E x[k+1] = A x[k] + B u[k].

    Matrices are NumPy arrays, SciPy sparse matrices, LinearOperators or PETSc Mats, real or complex, and are never
    modified. The shapes are for n states, m inputs and p outputs. Collective.

    A, E: (n, n). E is the identity by default, and may have zero rows and columns for algebraic equations.
    B: (n, m), or (n,) for one input. Without it the system is forced everywhere.
    C: (p, n), or (n,) for one output. Without it the system is observed everywhere.
    D: (p, m); zero by default.
    dt: the time step of a discrete system.
    weights: (n,) cell sizes or an (n, n) mass matrix M, so that the energy of a state is x* M x.
    coords: (n, dimensions), a position for each state; or for each output or input, if it has that many rows.
    comm: by default that of a PETSc A, or else all MPI ranks. Each rank gives whole arrays, or its own states.
    solve: `solve(shift, X, adjoint)` returns (A + shift E)⁻¹ X, or (A + shift E)⁻* X, in the shape (n, k) of X.
    preconditioner: an approximate `solve`, or a sparse matrix that approximates A, for GMRES.
    labels: (n,), a name for each state.
    mesh: a file with a point or a cell for each state. It gives `coords` and `weights` unless those are given.
    boundary: the states that a Dirichlet condition holds, as indices or an (n,) mask, or False for none. By default
        they are told from their rows. They are zero, unless an input sets them.

    >>> import numpy as np, scipy.sparse as sp, lrbal
    >>> A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(100, 100))
    >>> lrbal.System(A, B=np.ones(100), coords=np.linspace(0, 1, 100))
    <System: 100 states, 1 inputs, all outputs>
    """

    def __init__(
        self,
        A: Matrix,
        B: "Matrix | None" = None,
        C: "Matrix | None" = None,
        D: "Matrix | None" = None,
        *,
        E: "Matrix | None" = None,
        dt: float | None = None,
        weights: "Matrix | None" = None,
        coords: ArrayLike | None = None,
        comm: MpiComm | None = None,
        solve: ShiftedSolve | None = None,
        preconditioner: "Matrix | ShiftedSolve | None" = None,
        labels: ArrayLike | None = None,
        mesh: FilePath | None = None,
        boundary: "Indices | bool | None" = None,
    ) -> None:
        from_petsc = convert.is_petsc(A)
        ranks = as_comm(A.getComm() if comm is None and from_petsc else comm)  # type: ignore[union-attr]
        with ranks.together(), noting() as noted:
            states = convert.state_layout(A, ranks)
            dynamics = convert.square("A", A, states)
            mass = Diagonal(states) if E is None else convert.square("E", E, states)
            whole = mirrored_halves({"A": dynamics, "E": mass}) if dt is None else {}
            inputs = None if B is None else convert.port("B", B, states, transposed=False)
            outputs = None if C is None else convert.port("C", C, states, transposed=True)
            if solve is not None and not callable(solve):
                raise InputError("solve must be a function solve(shift, X, adjoint).")
            names = None if labels is None else states.take(np.asarray(labels, str).ravel(), "labels")
            model = Model(
                A=whole.get("A", dynamics),
                E=whole.get("E", mass),
                B=inputs,
                C_adjoint=outputs,
                D=None if D is None else _feedthrough(D, inputs, outputs, states),
                dt=None if dt is None else require_positive("dt", dt),
                geometry=Geometry(states, labels=names),
                solve=solve,
                preconditioner=None if preconditioner is None else _approximation(preconditioner, states),
                from_petsc=from_petsc,
            )
            if mesh is not None:
                model = model.meshed(mesh, open_mesh, with_weights=weights is None)
            model = with_boundary(model.amended(weights=weights, coords=coords), boundary)
        super().__init__(replace(model, assumptions=tuple(noted)))

    @classmethod
    def second_order(
        cls,
        M: Matrix,
        K: Matrix,
        D: "Matrix | None" = None,
        *,
        B: "Matrix | None" = None,
        C: "Matrix | None" = None,
        damping_ratio: float | None = None,
        rayleigh: tuple[float, float] | None = None,
        measure: Measure = "displacement",
        rotations: ArrayLike | None = None,
        coords: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        comm: MpiComm | None = None,
        boundary: "Indices | bool | None" = None,
        mesh: FilePath | None = None,
    ) -> "System":
        """The structure M q'' + D q' + K q = B u, y = C q, as a system in the 2n states (q, q').

        Among the states, a displacement at degree of freedom j has the index j. A force, a velocity or an acceleration
        there has the index n + j. Collective.

        M, K, D: (n, n), the mass, the stiffness and the damping. One triangle of a symmetric matrix is enough.
        B, C: (n, m) and (p, n). Without B there is a force, and without C a sensor, at each degree of freedom.
        damping_ratio: the same for every mode, in place of D.
        rayleigh: (α, β), for D = α M + β K.
        measure: whether C, or a sensor, reads the "displacement" q, the "velocity" q' or the "acceleration" q''.
        rotations: an (n,) mask of the degrees of freedom that are candidates only if a constraint allows them.
        coords, labels: one for each degree of freedom. Coordinates may also have a row for each node.
        comm: as for `System`.
        boundary: the degrees of freedom that are fixed, as indices or an (n,) mask, or False for none.
        mesh: a file with a point for each node, whose degrees of freedom follow each other. It gives `coords`; or
            with those, it may have further points, such as the held ones.

        >>> import numpy as np, lrbal
        >>> K = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
        >>> lrbal.place(lrbal.System.second_order(np.eye(5), K, damping_ratio=0.02), sensors=1, actuators=1)
        <Placement: sensors [2], actuators [7]>
        """
        ranks = as_comm(K.getComm() if comm is None and convert.is_petsc(K) else comm)  # type: ignore[union-attr]
        with ranks.together(), noting() as noted:
            matrices = {"M": M, "K": K, "D": D, "B": B, "C": C}
            model = second_order_model(matrices, damping_ratio, rayleigh, measure, rotations, ranks)
            amended = with_boundary(_described(model, coords, labels, mesh), boundary)
        return show(cls, replace(amended, assumptions=tuple(noted)))

    @classmethod
    def modal(
        cls,
        shapes: ArrayLike,
        frequencies: ArrayLike,
        damping_ratio: ArrayLike,
        *,
        measure: Measure = "displacement",
        rotations: ArrayLike | None = None,
        coords: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        mesh: FilePath | None = None,
        comm: MpiComm | None = None,
    ) -> "System":
        """A structure from its modes, with a force and a sensor at each of its n degrees of freedom. Collective.

        Its states, and so the indices of places, are those of `second_order`, as are the further arguments.

        shapes: (n, modes), real, and each scaled to a modal mass of 1.
        frequencies: (modes,) natural frequencies in radians per unit time. A mode with 0 is rigid, and is set aside.
        damping_ratio: a number, or one for each mode.

        >>> import numpy as np, lrbal
        >>> shapes = np.sin(np.outer(np.linspace(0, np.pi, 9), [1, 2]))  # of a string
        >>> placement = lrbal.place(lrbal.System.modal(shapes, [10, 20], 0.01), sensors=2)
        >>> placement.frequencies, placement.sensor_mac.shape
        (array([10., 20.]), (2, 2))
        """
        ranks = as_comm(comm)
        with ranks.together(), noting() as noted:
            model = modal_model(shapes, frequencies, damping_ratio, measure, rotations, ranks)
            described = _described(model, coords, labels, mesh)
        return show(cls, replace(described, assumptions=tuple(noted)))

    @property
    def n(self) -> int:
        """The number of states."""
        return self._record.states.size

    @property
    def rows(self) -> slice:
        """The states that this rank owns."""
        return self._record.states.mine

    @property
    def comm(self) -> MpiComm | None:
        """The mpi4py communicator, or None without MPI."""
        return self._record.comm.user

    @property
    def A(self) -> sp.csr_array | None:
        """This rank's rows of A, (rows, n). It is None for an operator, and for a structure with a damping ratio."""
        A, _ = self._record.described
        return None if A is None else A.matrix

    @property
    def E(self) -> sp.csr_array | None:
        """This rank's rows of E, (rows, n), or None for an operator."""
        return self._record.E.matrix

    @property
    def B(self) -> "Array | sp.sparray | None":
        """This rank's rows of B, (rows, inputs). It is None for an operator, or if the system has no B."""
        B = self._record.B
        return None if B is None else B.matrix

    @property
    def C(self) -> "Array | sp.sparray | None":
        """This rank's columns of C, (outputs, rows). It is None for an operator or an acceleration, or without C."""
        _, adjoint = self._record.described
        return None if adjoint is None or adjoint.matrix is None else adjoint.matrix.conj().T

    @property
    def D(self) -> Array | None:
        """The whole of D, (outputs, inputs), or None if it was left out or was a plain zero."""
        return self._record.D

    @property
    def dt(self) -> float | None:
        """The time step, or None in continuous time."""
        return self._record.dt

    @property
    def coords(self) -> Array | None:
        """The positions of this rank's states, (rows, dimensions), or None."""
        return self._record.geometry.coords

    def shifted(self, alpha: float) -> "System":
        """A new system with A − alpha E for A. In continuous time, every mode decays faster by alpha. Collective.

        >>> import lrbal
        >>> lrbal.System([[0.0]]).shifted(0.5).A.toarray()
        array([[-0.5]])
        """
        if not isinstance(alpha, numbers.Real) or not np.isfinite(float(alpha)):
            raise InputError(f"the shift is {alpha!r}; give a finite real number.")
        return show(type(self), self._record.shifted(alpha))

    def __repr__(self) -> str:
        inputs, outputs = ("all" if port is None else port.columns.size for port in self._record.drivers)
        return f"<System: {self.n} states, {inputs} inputs, {outputs} outputs>"


def _described(structure: Model, coords: ArrayLike | None, labels: ArrayLike | None, mesh: FilePath | None) -> Model:
    if labels is not None and not structure.takes_labels(np.size(labels)):
        raise InputError(f"labels has {np.size(labels)} entries; give one for each degree of freedom.")
    structure = structure.amended(coords=coords, labels=labels)
    return structure if mesh is None else structure.meshed(mesh, open_mesh, with_weights=False).amended(coords=coords)


def with_boundary(model: Model, boundary: "Indices | bool | FilePath | None") -> Model:
    """Collective."""
    if boundary is None:
        return model
    if boundary is True:
        raise InputError("boundary is True; give the indices or a mask of its states, or False for none.")
    given = () if boundary is False else in_file(boundary, "indices", "boundary", "mask")
    per = "state" if model.freedoms is model.states else "freedom"
    mask = as_mask("boundary", given, model.freedoms, per)
    if model.comm.all(mask.all()):
        raise InputError(f"boundary has every {per}, so nothing is left to balance; name only those that are held.")
    return replace(model, boundary=mask)


def _feedthrough(value: Matrix, B: Operator | None, C_adjoint: Operator | None, states: Layout) -> Array | None:
    """D on every rank, or None if it is a lone zero."""
    if convert.is_petsc(value):
        rows = Layout.of(value.getLocalSize()[0], states.comm)  # type: ignore[union-attr]
        value = rows.gather(convert.port("D", value, rows, transposed=False).dense())
    if sp.issparse(value):
        entries = sp.coo_array(value)
        value = entries.toarray() if entries.count_nonzero() else 0.0
    D = as_numbers("D", value)
    if not np.isfinite(D).all():
        raise InputError("D contains NaN or infinity; check how it was assembled or exported.")
    if D.size <= 1 and not D.any():
        return None
    if B is None or C_adjoint is None:
        raise InputError("D is given without B or C; give both, or leave D out.")
    shape = (C_adjoint.columns.size, B.columns.size)
    is_vector = 1 in shape and D.size == max(shape)
    if D.shape != shape and not is_vector:
        raise InputError(f"D has shape {D.shape}; give {shape}, a row for each output and a column for each input.")
    return D.reshape(shape)


def _approximation(value: "Matrix | ShiftedSolve", states: Layout) -> Operator | ShiftedSolve:
    if callable(value) and not convert.is_petsc(value) and not hasattr(value, "shape"):
        return value
    M = convert.square("preconditioner", value, states)
    if not isinstance(M, Sparse):
        raise InputError(
            "the preconditioner must follow the shift: give a sparse matrix that approximates A, or a "
            "function preconditioner(shift, X, adjoint)."
        )
    return M
