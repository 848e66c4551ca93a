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

# The relative difference at which ⟨y, M x⟩ and ⟨M* y, x⟩ are not the same: half the digits, far above rounding.
_ADJOINT_TOLERANCE = 1e-8
_HERMITIAN_TOLERANCE = 1e-8  # likewise for x* M x and its conjugate transpose


def is_petsc(value: Any) -> bool:
    return any(kind.__module__.startswith("petsc4py") for kind in type(value).__mro__)


def shape_of(value: Any) -> tuple[int, ...]:
    """Of a PETSc Mat, over all ranks. Not collective."""
    return tuple(value.getSize()) if is_petsc(value) else getattr(value, "shape", ())


def state_layout(A: Any, comm: Comm) -> Layout:
    """How the states are spread: as the rows of A are, or evenly if every rank has all of A."""
    if is_petsc(A):
        local_rows, _ = A.getLocalSize()
        layout = Layout.of(local_rows, comm)
        shape = A.getSize()
    else:
        with comm.together():
            shape = A.shape if hasattr(A, "shape") else as_numbers("A", A).shape
            if len(shape) != 2:
                raise InputError(f"A has shape {shape}; give a square matrix.")
        whole = comm.all(shape[0] == shape[1]) and _same_on_all(shape[0], comm)
        layout = Layout.even(shape[0], comm) if whole else Layout.of(shape[0], comm)
    if comm.any(layout.size != shape[1]) or layout.size == 0:
        raise InputError(f"A is {shape[0]} × {shape[1]}; give a square matrix with at least one state.")
    return layout


def square(name: str, value: Any, states: Layout) -> Operator:
    """An n × n operator: whole on every rank, or this rank's rows."""
    M = without_entries(name, value, states.comm) or _entries(name, value, states.comm)
    if isinstance(M, Operator):
        fits = M.rows.local == M.columns.local == states.local
    else:
        rows_fit = states.fits(M.shape[0] if M.ndim else -1)  # collective, so it is asked whatever the shape
        fits = rows_fit and M.ndim == 2 and M.shape[1] == states.size
    if not states.comm.all(fits):
        raise _misfit(name, M, f"{states.size} × {states.size}", states)
    if isinstance(M, Operator):
        return M
    return Sparse(sp.csr_array(states.take(M, name)), states, states)


def weight(name: str, value: Any, states: Layout) -> Operator:
    """A Hermitian, positive semidefinite operator, from its diagonal or from a matrix."""
    if not (is_petsc(value) or sp.issparse(value) or isinstance(value, LinearOperator)):
        value = _entries(name, value, states.comm)
        if _is_diagonal_weight(value, states):
            return _diagonal_weight(name, value, states)
    M = square(name, value, states)
    _check_positive(name, M, states)
    return M


def _is_diagonal_weight(value: Array, states: Layout) -> bool:
    is_row = states.comm.all(value.shape == (1, states.size))
    is_vector = states.comm.all(value.ndim < 2 or 1 in value.shape)
    return is_vector and (not is_row or _is_whole(value, states))


def _diagonal_weight(name: str, value: Array, states: Layout) -> Diagonal:
    comm = states.comm
    diagonal = states.take(value.ravel(), name)
    if np.iscomplexobj(diagonal) or comm.any(np.any(diagonal < 0)) or not comm.any(diagonal.any()):
        raise InputError(f"{name} has negative or complex entries, or only zeros; give positive ones.")
    return Diagonal(states, diagonal)


def _check_positive(name: str, M: Operator, states: Layout) -> None:
    """Test x* M x on random vectors, and the diagonal if there is one."""
    x = states.random(2, seed=2)
    G = tall.inner(x, M(x), states.comm)
    negative_diagonal = False
    if isinstance(M, Sparse):
        diagonal = M.matrix.diagonal(states.start)
        negative_diagonal = states.comm.any(np.any(diagonal.real < 0))
    not_hermitian = abs(G - G.conj().T).max() > _HERMITIAN_TOLERANCE * abs(G).max()
    if negative_diagonal or not_hermitian or G[0, 0].real <= 0:
        raise InputError(f"{name} is not Hermitian and positive; give a mass matrix, or a vector of weights.")


def port(name: str, value: Any, states: Layout, transposed: bool) -> Operator:
    """B, or C* if `transposed`: an operator with a row for each state."""
    comm = states.comm
    wanted = f"outputs × {states.size}" if transposed else f"{states.size} × inputs"
    operator = without_entries(name, value, comm)
    if operator is not None:
        state_side = operator.columns if transposed else operator.rows
        if comm.any(state_side.local != states.local):
            raise _misfit(name, operator, wanted, states)
        return adjoint_of(operator) if transposed else operator

    given = _entries(name, value, comm)
    M = _with_states_as_rows(given, states, transposed)
    if comm.any(M.ndim != 2) or not states.fits(M.shape[0]) or not _same_on_all(M.shape[1], comm):
        raise _misfit(name, given, wanted, states)
    if M.shape[1] == 0:
        raise InputError(f"{name} is empty; leave it out to mean everywhere.")
    if sp.issparse(M):
        M = sp.csr_array(M)
    M = states.take(M, name)
    if transposed and np.iscomplexobj(M):
        M = M.conj()
    if sp.issparse(M):
        return Sparse(M, states, Layout.even(M.shape[1], comm))
    return Dense(M, states)


def _with_states_as_rows(given: Array | sp.csr_array, states: Layout, transposed: bool) -> Array | sp.sparray:
    """B, or Cᵀ if `transposed`. A vector may be given as a row or as a column."""
    comm = states.comm
    wrong_way = (states.size, 1) if transposed else (1, states.size)
    lies_wrong_way = states.size > 1 and given.shape == wrong_way
    if comm.all(given.ndim == 1) or (comm.all(lies_wrong_way) and _is_whole(given, states)):
        return given.reshape(-1, 1)
    return given.T if transposed else given


def guarded(name: str, call: Callable[..., Any], comm: Comm, shape: tuple[int, ...], *args: Any) -> Array:
    """Call a user's function on copies, and check what comes back. A failure reaches every rank."""
    with comm.together():
        copies = (arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args)
        result = as_numbers(f"the result of {name}", call(*copies))
        is_flat_column = result.ndim == 1 and shape == (len(result), 1)
        if result.shape != shape and not is_flat_column:
            raise InputError(f"{name} returned shape {result.shape}; it must return {shape}.")
        if not np.isfinite(result).all():
            raise InputError(f"{name} returned NaN or infinity; check it on a random vector.")
    return result.reshape(shape).copy()  # the function may use its buffer again


def _check_adjoint(name: str, M: Operator) -> None:
    """Test ⟨y, M x⟩ = ⟨M* y, x⟩ on random vectors."""
    dtype = complex if M.is_complex else float
    x = M.columns.random(2, seed=3, dtype=dtype)
    y = M.rows.random(2, seed=4, dtype=dtype)
    Mx = M(x)
    My = M(y, True)
    left = tall.inner(y, Mx, M.comm)
    right = tall.inner(My, x, M.comm)
    error = abs(left - right).max()
    size = max(abs(left).max(), abs(right).max())
    if error > _ADJOINT_TOLERANCE * size:
        raise InputError(
            f"the adjoint of {name} is wrong: ⟨y, M x⟩ and ⟨M* y, x⟩ differ by {error / size:.1e} on random "
            "vectors. It must be the conjugate transpose."
        )


def _same_on_all(size: int, comm: Comm) -> bool:
    return comm.max(size) == comm.min(size)


def is_alike_on_all(M: Array | sp.sparray, comm: Comm) -> bool:
    """Whether every rank has the same matrix, which is then the whole, and not some rows of its own."""
    if comm.size == 1:
        return True
    mixed = M @ np.random.default_rng(68).standard_normal(M.shape[1]) @ np.random.default_rng(69).random(M.shape[0])
    shapes, sums = zip(*comm.allgather((M.shape, mixed)))
    return len(set(shapes)) == 1 and np.allclose(sums, sums[0], rtol=_ADJOINT_TOLERANCE, atol=0, equal_nan=True)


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
            M = _canonical(name, value)
            data = M.data
        else:
            M = as_numbers(name, value)
            data = M
        if not np.isfinite(data).all():
            raise InputError(f"{name} contains NaN or infinity; check how it was assembled or exported.")
    if comm.any(np.iscomplexobj(data) and data.imag.any()):
        return M.astype(complex, copy=False)
    return M.real.copy() if np.iscomplexobj(data) else M


def _canonical(name: str, value: "sp.sparray | sp.spmatrix") -> sp.csr_array:
    """In double precision, sorted and without duplicates. The user's matrix stays as it is."""
    if value.ndim != 2:
        value = value.reshape(-1, 1)
    M = sp.csr_array(value)
    dtype = as_numbers(name, M.data[:0]).dtype
    M = M.astype(dtype, copy=False)
    if not M.has_canonical_format:
        M = M.copy()
        M.sum_duplicates()
    return M


def without_entries(name: str, value: Any, comm: Comm) -> Operator | None:
    """The operator of a PETSc Mat or a LinearOperator, or None for anything else."""
    if is_petsc(value):
        from lrbal._backends import petsc_objects

        M = petsc_objects.read(name, value, comm)
        if isinstance(M, Sparse):
            return Sparse(_entries(name, M.matrix, comm), M.rows, M.columns)
    elif isinstance(value, LinearOperator):
        M = _from_linear_operator(name, value, comm)
    else:
        return None
    _check_adjoint(name, M)
    return M


def _from_linear_operator(name: str, value: LinearOperator, comm: Comm) -> Function:
    if comm.size > 1:
        raise InputError(f"{name} is a LinearOperator, which cannot span ranks; give a PETSc shell Mat.")
    rows, columns = value.shape

    def apply(X: Array, adjoint: bool) -> Array:
        call = value.rmatvec if adjoint else value.matvec
        length = columns if adjoint else rows
        try:
            return np.column_stack([guarded(name, call, comm, (length,), x) for x in X.T])
        except NotImplementedError:
            raise InputError(f"{name} has no adjoint; give its LinearOperator an rmatvec.") from None

    is_complex = np.dtype(value.dtype).kind == "c"
    return Function(apply, Layout.even(rows, comm), Layout.even(columns, comm), is_complex)


def _misfit(name: str, M: Operator | Array | sp.csr_array, wanted: str, states: Layout) -> InputError:
    shape = (M.rows.size, M.columns.size) if isinstance(M, Operator) else M.shape
    spread = ", whole or spread over the ranks as A is" if states.comm.size > 1 else ""
    return InputError(
        f"{name} has shape {shape}, but A has {states.size} states; {name} must be {wanted}{spread}. "
        "Check whether it is transposed, or belongs to another model."
    )
