"""Between NumPy blocks and PETSc objects.

On a real build a complex vector is its real and imaginary parts interleaved, which is how NumPy
stores it anyway, and a complex entry is a real 2 × 2 block. The transpose of that is the adjoint.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from lrbal._backends.operators import Function, Map, Operator, Sparse
from lrbal._base import Array, InputError, MpiComm
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

COMPLEX_BUILD = np.dtype(PETSc.ScalarType).kind == "c"
PREFIX = "lrbal_"

machine.reclaim_signals()  # PETSc takes over SIGTERM when it starts, on any MPI but Open MPI

if np.finfo(PETSc.ScalarType).bits != 64:
    raise InputError("this PETSc is not built in double precision; use one that is.")


@contextmanager
def owned(*objects: PETSc.Object) -> Iterator[tuple[Any, ...]]:
    """Destroy PETSc objects on leaving: that is collective, so not a job for the garbage collector."""
    try:
        yield objects
    finally:
        for item in objects:
            item.destroy()


@contextmanager
def options_set(prefix: str, defaults: dict[str, Any], forced: dict[str, Any]) -> Iterator[None]:
    """Set options for a moment. PETSc 3.18 forgets what is set on a factor before its analysis."""
    options = PETSc.Options(prefix)
    before = {key: options.getString(key) if options.hasName(key) else None for key in defaults | forced}
    for key, value in (defaults | forced).items():
        if key in forced or before[key] is None:
            options[key] = value
    try:
        yield
    finally:
        for key, old in before.items():
            options.delValue(key) if old is None else options.setValue(key, old)


class Space:
    """PETSc's view of real or complex vectors with a given layout."""

    def __init__(self, layout: Layout, is_complex: bool, comm: MpiComm | None = None) -> None:
        """`comm` is a copy of the layout's communicator, to use in its place."""
        self.is_complex = is_complex
        self.block = 2 if is_complex and not COMPLEX_BUILD else 1
        self.sizes = (self.block * layout.local, self.block * layout.size)
        self.comm = comm or (PETSc.COMM_SELF if layout.comm.size == 1 else layout.comm.mpi)
        if self.sizes[1] > np.iinfo(PETSc.IntType).max:
            raise InputError(f"{layout.size} states are too many for this PETSc; use one with 64-bit indices.")
        machine.share_cores(layout.comm.neighbours)  # PETSc brings a BLAS of its own

    def encode(self, X: Array) -> Array:
        """Columns of PETSc scalars, in Fortran order."""
        if self.block == 2:
            return np.ascontiguousarray(X.T, complex).view(float).T
        return np.asfortranarray(X, PETSc.ScalarType)

    def decode(self, X: Array) -> Array:
        if self.block == 2:
            return np.ascontiguousarray(X.T).view(complex).T
        if COMPLEX_BUILD and not self.is_complex:
            return X.real.copy(order="F")
        return X

    def vector(self, array: Array) -> PETSc.Vec:
        """A Vec that shares the memory of `array`."""
        return PETSc.Vec().createWithArray(array, self.sizes, self.block, comm=self.comm)

    def columns(self, X: Array) -> PETSc.Mat:
        """A dense Mat that shares the memory of X."""
        return PETSc.Mat().createDense((self.sizes, (None, X.shape[1])), array=X, comm=self.comm)

    def csr(self, matrix: sp.csr_array) -> tuple[Array, Array, Array]:
        if self.block == 2:
            a, b = matrix.data.real, matrix.data.imag
            blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
            matrix = sp.bsr_array((blocks, matrix.indices, matrix.indptr), shape=self.sizes).tocsr()
        indptr = matrix.indptr.astype(PETSc.IntType, copy=False)
        indices = matrix.indices.astype(PETSc.IntType, copy=False)
        data = np.ascontiguousarray(matrix.data, PETSc.ScalarType)
        return indptr, indices, data

    def sparse(self, matrix: sp.csr_array) -> PETSc.Mat:
        mat = PETSc.Mat().create(self.comm)
        mat.setSizes((self.sizes, self.sizes), self.block)
        mat.setType("aij")
        mat.setPreallocationCSR(self.csr(matrix))
        return mat

    def shell(self, apply: Map) -> PETSc.Mat:
        mat = PETSc.Mat().createPython((self.sizes, self.sizes), Callback(self, apply), comm=self.comm)
        mat.setUp()
        return mat


class Callback:
    """The context of a Python Mat or PC."""

    def __init__(self, space: Space, function: Map) -> None:
        self._space = space
        self._function = function

    def mult(self, _owner: "PETSc.Mat | PETSc.PC", x: PETSc.Vec, y: PETSc.Vec) -> None:
        column = x.getArray(readonly=True)[:, None].copy()
        if COMPLEX_BUILD:
            y.array[:] = self._function(column)[:, 0]
        else:
            image = self._function(self._space.decode(column))
            y.array[:] = self._space.encode(image)[:, 0]

    apply = mult


@contextmanager
def callback_errors() -> Iterator[None]:
    """Let an exception from a Python callback through as itself, not as PETSc's error code."""
    try:
        yield
    except PETSc.Error as error:
        cause = error.__cause__ or error.__context__
        if cause is not None and not isinstance(cause, PETSc.Error):
            raise cause from None
        raise


def read(name: str, mat: Any, comm: Comm) -> Operator:
    """A user's Mat as an operator, which is `Sparse` if it has entries. Those are not checked."""
    if not isinstance(mat, PETSc.Mat):
        raise InputError(f"{name} is a PETSc {type(mat).__name__}; give a Mat, or for a Vec its .array.")
    if mat.getComm().getSize() != comm.size:
        raise InputError(f"{name} lives on another communicator than the system; create them on the same one.")
    rows, columns = (Layout.of(local, comm) for local in mat.getLocalSize())
    if not _has_entries(mat):
        return _shell_operator(name, mat, rows, columns)
    if not mat.isAssembled():
        raise InputError(f"{name} is not assembled; call its assemble() first.")
    if mat.getType() in ("seqaij", "mpiaij"):
        indptr, indices, data = mat.getValuesCSR()
    else:
        with owned(mat.convert("aij", PETSc.Mat())) as (converted,):
            indptr, indices, data = converted.getValuesCSR()
    return Sparse(sp.csr_array((data, indices, indptr), shape=(rows.local, columns.size)), rows, columns)


def _has_entries(mat: PETSc.Mat) -> bool:
    kind = mat.getType()
    if kind != "nest":
        return "aij" in kind or "dense" in kind
    blocks = (mat.getNestSubMatrix(i, j) for i, j in np.ndindex(*mat.getNestSize()))
    return all(_has_entries(block) for block in blocks if block)


def _shell_operator(name: str, mat: PETSc.Mat, rows: Layout, columns: Layout) -> Operator:
    comm = rows.comm

    def multiply(X: Array, adjoint: bool) -> Array:
        layout = columns if adjoint else rows
        Y = np.empty((layout.local, X.shape[1]), PETSc.ScalarType, order="F")
        with comm.together(), callback_errors(), owned(*mat.createVecs()) as (right, left):
            x, y = (left, right) if adjoint else (right, left)
            for j in range(X.shape[1]):
                x.array[:] = X[:, j]
                if adjoint:
                    _adjoint_product(name, mat, x, y)
                else:
                    mat.mult(x, y)
                Y[:, j] = y.getArray(readonly=True)
            if not np.isfinite(Y).all():
                raise InputError(f"{name} returned NaN or infinity; check it on a random vector.")
        return Y

    trial = multiply(columns.random(1, seed=5), False)
    if comm.any(trial.imag.any()):
        return Function(multiply, rows, columns, is_complex=True)
    return Function(lambda X, adjoint: multiply(X, adjoint).real, rows, columns, is_complex=False)


def _adjoint_product(name: str, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    """y = M* x. It may overwrite x."""
    if mat.getType() != "python":
        mat.multHermitian(x, y)
        return
    context = mat.getPythonContext()
    if hasattr(context, "multHermitian"):
        context.multHermitian(mat, x, y)
    elif hasattr(context, "multTranspose"):
        x.conjugate()
        context.multTranspose(mat, x, y)
        y.conjugate()
    else:
        raise InputError(f"{name} has no adjoint; give the shell a multTranspose or multHermitian.")
