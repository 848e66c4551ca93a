"""Users' matrices and functions become checked operators. Every function is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from lrbal._backends.operators import Dense, Diagonal, Function, Operator, Sparse, adjoint_of
from lrbal._base import Array, InputError, as_numbers
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout


def is_petsc(value: Any) -> bool:
    return any(kind.__module__.startswith("petsc4py") for kind in type(value).__mro__)


def state_layout(A: Any, comm: Comm) -> Layout:
    """How the states are spread: as the rows of A are, or evenly if every rank has all of A."""
    if is_petsc(A):
        layout, shape = Layout.of(A.getLocalSize()[0], comm), A.getSize()
    else:
        with comm.together():
            shape = A.shape if hasattr(A, "shape") else as_numbers("A", A).shape
            if len(shape) != 2:
                raise InputError(f"A has shape {shape}; give a square matrix.")
        whole = comm.all(shape[0] == shape[1]) and comm.max(shape[0]) == comm.min(shape[0])
        layout = Layout.even(shape[0], comm) if whole else Layout.of(shape[0], comm)
    if comm.any(layout.size != shape[1]) or layout.size == 0:
        raise InputError(f"A is {shape[0]} × {shape[1]}; give a square matrix with at least one state.")
    return layout


def square(name: str, value: Any, states: Layout) -> Operator:
    """An n × n operator: whole on every rank, or this rank's rows."""
    M = _without_entries(name, value, states, states) or _entries(name, value, states.comm)
    if isinstance(M, Operator):
        fits = M.rows.local == M.columns.local == states.local
    else:
        fits = M.ndim == 2 and M.shape[1] == states.size
        fits = states.fits(M.shape[0] if M.ndim else -1) and fits
    if not states.comm.all(fits):
        raise _misfit(name, M, f"{states.size} × {states.size}", states)
    return M if isinstance(M, Operator) else Sparse(sp.csr_array(states.take(M, name)), states, states)


def weight(name: str, value: Any, states: Layout) -> Operator:
    """A Hermitian, positive semidefinite operator, from its diagonal or from a matrix."""
    comm = states.comm
    if not (is_petsc(value) or sp.issparse(value) or isinstance(value, LinearOperator)):
        value = _entries(name, value, comm)
        row = comm.all(value.shape == (1, states.size))
        if comm.all(value.ndim < 2 or 1 in value.shape) and (not row or _is_whole(value, states)):
            diagonal = states.take(value.ravel(), name)
            if np.iscomplexobj(diagonal) or comm.any(np.any(diagonal < 0)) or not comm.any(diagonal.any()):
                raise InputError(f"{name} has negative or complex entries, or only zeros; give positive ones.")
            return Diagonal(states, diagonal)
    M = square(name, value, states)
    x = states.random(2, seed=2)
    G = tall.inner(x, M(x), comm)
    negative = isinstance(M, Sparse) and comm.any(np.any(M.matrix.diagonal(states.start).real < 0))
    if negative or abs(G - G.conj().T).max() > 1e-8 * abs(G).max() or G[0, 0].real <= 0:
        raise InputError(f"{name} is not Hermitian and positive; give a mass matrix, or a vector of weights.")
    return M


def port(name: str, value: Any, states: Layout, transposed: bool) -> Operator:
    """B, or C* if `transposed`: an operator with a row for each state."""
    comm = states.comm
    wanted = f"outputs × {states.size}" if transposed else f"{states.size} × inputs"
    if M := _without_entries(name, value, *((None, states) if transposed else (states, None))):
        if comm.any((M.columns if transposed else M.rows).local != states.local):
            raise _misfit(name, M, wanted, states)
        return adjoint_of(M) if transposed else M
    given = _entries(name, value, comm)
    lying = given.ndim == 2 and given.shape[not transposed] == states.size > 1 == min(given.shape)
    if comm.all(given.ndim == 1) or (comm.all(lying) and _is_whole(given, states)):
        M = given.reshape(-1, 1)  # a vector may be a row or a column
    else:
        M = given.T if transposed else given
    if comm.any(M.ndim != 2) or not states.fits(M.shape[0]) or comm.max(M.shape[1]) != comm.min(M.shape[1]):
        raise _misfit(name, given, wanted, states)
    if M.shape[1] == 0:
        raise InputError(f"{name} is empty; leave it out to mean everywhere.")
    M = states.take(sp.csr_array(M) if sp.issparse(M) else M, name)
    M = M.conj() if transposed and np.iscomplexobj(M) else M
    return Sparse(M, states, Layout.even(M.shape[1], comm)) if sp.issparse(M) else Dense(M, states)


def guarded(name: str, call: Callable[..., Any], comm: Comm, shape: tuple[int, ...], *args: Any) -> Array:
    """Call a user's function on copies, and check what comes back. A failure reaches every rank."""
    with comm.together():
        result = as_numbers(
            f"the result of {name}", call(*(a.copy() if isinstance(a, np.ndarray) else a for a in args))
        )
        if result.shape != shape and not (result.ndim == 1 and (len(result), 1) == shape):
            raise InputError(f"{name} returned shape {result.shape}; it must return {shape}.")
        if not np.isfinite(result).all():
            raise InputError(f"{name} returned NaN or infinity; check it on a random vector.")
    return result.reshape(shape).copy()  # the function may use its buffer again


def _check_adjoint(name: str, M: Operator) -> None:
    """Test ⟨y, M x⟩ = ⟨M* y, x⟩ on random vectors."""
    dtype = complex if M.is_complex else float
    x, y = M.columns.random(2, 3, dtype), M.rows.random(2, 4, dtype)
    Mx, My = M(x), M(y, True)
    left, right = tall.inner(y, Mx, M.comm), tall.inner(My, x, M.comm)
    if (error := abs(left - right).max()) > 1e-8 * (size := max(abs(left).max(), abs(right).max())):
        raise InputError(
            f"the adjoint of {name} is wrong: ⟨y, M x⟩ and ⟨M* y, x⟩ differ by {error / size:.1e} on random "
            "vectors. It must be the conjugate transpose."
        )


def _is_whole(vector: Any, states: Layout) -> bool:
    """With one state on each rank, a vector looks like a rank's row of a square matrix. Equal ones are the vector."""
    if states.size != states.comm.size:
        return True
    entries = vector.toarray() if sp.issparse(vector) else vector
    return len(set(states.comm.allgather(entries.tobytes()))) == 1


def _entries(name: str, value: Any, comm: Comm) -> Any:
    """Finite float64 or complex128 entries, real unless some rank has an imaginary part."""
    with comm.together():
        if sp.issparse(value):
            M = sp.csr_array(value if value.ndim == 2 else value.reshape(-1, 1))
            M = M.astype(as_numbers(name, M.data[:0]).dtype, copy=False)
            if not M.has_canonical_format:
                M = M.copy()
                M.sum_duplicates()
            data = M.data
        else:
            M = data = as_numbers(name, value)
        if not np.isfinite(data).all():
            raise InputError(f"{name} contains NaN or infinity; check how it was assembled or exported.")
    if comm.any(np.iscomplexobj(data) and data.imag.any()):
        return M.astype(complex, copy=False)
    return M.real.copy() if np.iscomplexobj(data) else M


def _without_entries(name: str, value: Any, rows: Layout | None, columns: Layout | None) -> Any:
    """The operator of a PETSc Mat or a LinearOperator, or None for anything else."""
    states = rows or columns
    assert states is not None
    comm = states.comm
    if is_petsc(value):
        from lrbal._backends import petsc_objects

        found = petsc_objects.read(name, value, comm)
        if isinstance(found, tuple):
            return Sparse(_entries(name, found[0], comm), *found[1:])
        M = found
    elif isinstance(value, LinearOperator):
        if comm.size > 1:
            raise InputError(f"{name} is a LinearOperator, which cannot span ranks; give a PETSc shell Mat.")

        def apply(X: Array, adjoint: bool) -> Array:
            call = value.rmatvec if adjoint else value.matvec
            try:
                return np.column_stack([guarded(name, call, comm, (value.shape[adjoint],), x) for x in X.T])
            except NotImplementedError:
                raise InputError(f"{name} has no adjoint; give its LinearOperator an rmatvec.") from None

        layouts = [Layout.even(size, comm) for size in value.shape]
        M = Function(apply, layouts[0], layouts[1], np.dtype(value.dtype).kind == "c")
    else:
        return None
    _check_adjoint(name, M)
    return M


def _misfit(name: str, M: Any, wanted: str, states: Layout) -> InputError:
    shape = (M.rows.size, M.columns.size) if isinstance(M, Operator) else M.shape
    spread = ", whole or spread over the ranks as A is" if states.comm.size > 1 else ""
    return InputError(
        f"{name} has shape {shape}, but A has {states.size} states; {name} must be {wanted}{spread}. "
        "Check whether it is transposed, or belongs to another model."
    )
