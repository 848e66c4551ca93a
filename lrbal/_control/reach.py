"""Whether some places can stabilise the plant at all. Everything here is collective."""

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._control.problem import Problem
from lrbal._control.riccati import growth, sorted_schur
from lrbal._pair import SIDES, Pair
from lrbal._parallel import tall

_UNREACHED = 1e-11  # a cosine that is only the error of the unstable modes
_LEAST_SIZE = 1e-4  # of the plant's rates, for a block of integrators, whose entries are only rounding


def reach_unstable_modes(problem: Problem, columns: Pair[Array]) -> bool:
    """The test of Popov, Belevitch and Hautus: whether each unstable eigenvector is touched by more than rounding."""
    comm, dynamics = problem.comm, problem.dynamics
    for adjoint in (side for side in SIDES if problem.placed[side]):
        X, error = _unstable_basis(problem, adjoint)
        if not X.shape[1]:
            continue
        M = dynamics.scaling.to_right_side(columns[adjoint], not adjoint)
        touches = tall.inner(M, X, comm) / np.maximum(tall.column_norms(M, comm), 1e-300)[:, None]
        EX = dynamics.pencil.E(X, adjoint)
        A, E = (tall.inner(EX, image, comm) for image in (dynamics.pencil.A(X, adjoint), EX))
        rate = dynamics.spectrum.rate  # collective
        if comm.decide(lambda: _least_touched(la.solve(E, A), touches, rate, error, dynamics.model.dt)) <= _UNREACHED:
            return False
    return True


def _unstable_basis(problem: Problem, adjoint: bool) -> tuple[Array, float]:
    """Orthonormal, in the scaled units, and how far off A may be there. It has all modes that may be marginal."""
    dynamics, comm = problem.dynamics, problem.comm
    X, error = dynamics.unstable.bases[adjoint], np.inf
    if problem.dense:
        bases = problem.subspace.modes(0).vectors
        A = tall.inner(bases[adjoint], dynamics.pencil.A(bases.opposite(adjoint), not adjoint), comm)
        _, U, stable = comm.decide(lambda: sorted_schur(A, dynamics.model.dt))
        X, error = bases[adjoint] @ U[:, stable:], tall.ROUNDING * la.norm(A, 1)
    return tall.orthonormal(X, comm, 0) if X.shape[1] else X, error


def _least_touched(A: Array, touches: Array, rate: float, error: float, dt: float | None) -> float:
    size = max(la.norm(A, 2), _LEAST_SIZE * rate) or 1
    values = (value for value in la.eigvals(A) if not _surely_decays(A, value, error, dt))
    tests = (np.vstack([(A - value * np.eye(len(A))) / size, touches]) for value in values)
    return float(min((la.svdvals(test)[-1] for test in tests), default=np.inf))


def _surely_decays(A: Array, value: Array, error: float, dt: float | None) -> bool:
    """Whether no such `error` of A can put the eigenvalue on the axis. The slow modes of a stiff plant are near it."""
    on_axis = np.exp(1j * np.angle(value)) if dt else 1j * value.imag
    return bool(growth(value, dt) < 0 and la.svdvals(A - on_axis * np.eye(len(A)))[-1] > error)
