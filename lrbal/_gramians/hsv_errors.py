"""What a residual of the Lyapunov equations does to the Hankel singular values. Everything here is collective.

A gramian's error solves the Lyapunov equation whose constant term is the residual. In balanced coordinates that
equation is small, and half its diagonal is the error of each HSV.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from lrbal._base import EPS, Array
from lrbal._gramians.dense.lyapunov import sylvester
from lrbal._gramians.factors import WATCHED, Gramians, Reduction
from lrbal._gramians.task import Task
from lrbal._model.dynamics import Dynamics
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

ACCURACY = 1e-6  # that is promised
_FLOOR = 1e-6  # of the largest HSV; smaller ones are accurate only beside this
_SPARE_MODES = 10  # through which errors reach the watched ones
_NOISE_MARGIN = 10  # over one sample of what rounding in A does to the residual


def watched_count(task: Task, hsv: Array) -> int:
    """The HSVs that must be accurate: those that are kept, and the large ones."""
    return min(max(task.wanted(hsv), int(np.sum(hsv > WATCHED * hsv.max(initial=0)))), len(hsv))


def watched_reduction(task: Task, gramians: Gramians) -> Reduction:
    count = min(watched_count(task, gramians.hsv) + _SPARE_MODES, len(gramians.hsv))
    return gramians.reduction(count, task.dynamics)


def errors_from(dynamics: Dynamics, reduction: Reduction, residuals: Pair[Array], hsv: Array) -> Pair[Array]:
    """The relative error in each of `hsv` from each side's residual, which is given in the reduction's modes."""
    A, E = reduction.A, reduction.E
    if dynamics.discrete:
        A, E = (A - E) * np.sqrt(0.5), (A + E) * np.sqrt(0.5)

    def errors(adjoint: bool) -> Array:
        inverse = np.linalg.inv(E.conj().T if adjoint else E)
        T, Q = la.schur(inverse @ (A.conj().T if adjoint else A))
        T, Q = (T, Q) if np.iscomplexobj(T) else la.rsf2csf(T, Q)
        values = np.diag(T)  # inexact last modes may be unstable
        np.fill_diagonal(T, -np.maximum(abs(values.real), EPS * abs(values).max()) + 1j * values.imag)
        left = Q.conj().T @ inverse
        error = sylvester(T, T, left @ residuals[adjoint] @ left.conj().T, adjoint=True)
        diagonal = np.sum((Q @ error) * Q.conj(), axis=1)[: len(hsv)]
        return abs(diagonal) / 2 / np.maximum(hsv, _FLOOR * hsv[0])

    return dynamics.comm.decide(lambda: each_side(errors)) if len(hsv) else Pair(hsv, hsv)


def residual_error(task: Task, gramians: Gramians, reduction: Reduction) -> str | None:
    """What is wrong with the gramians, if anything is, when they are put into their equations as those stand."""
    dynamics, comm, pencil = task.dynamics, task.dynamics.comm, task.dynamics.pencil
    hsv = gramians.hsv[: watched_count(task, gramians.hsv)]

    def residual(adjoint: bool, multiple: float) -> Array:
        """Another `multiple` changes only the rounding."""
        X, Z = reduction.modes.opposite(adjoint), gramians.factors[adjoint]
        a = tall.inner(pencil.A(multiple * X, not adjoint), Z, comm) / multiple
        e = tall.inner(pencil.E(X, not adjoint), Z, comm)
        terms = (a - e) @ (a + e).conj().T / 2 if dynamics.discrete else a @ e.conj().T
        return terms + terms.conj().T + task.forcings[adjoint].projected(X, comm)

    error = _beyond_rounding(dynamics, reduction, residual, hsv)
    return f"its equations show an error of {error:.0e} in a Hankel singular value" if error else None


def _beyond_rounding(
    dynamics: Dynamics, reduction: Reduction, residual: Callable[[bool, float], Array], hsv: Array
) -> float:
    """The largest error from each side's `residual`, or zero if that is within what is promised."""
    residuals = each_side(lambda adjoint: residual(adjoint, 1))
    errors = np.add(*errors_from(dynamics, reduction, residuals, hsv))
    if errors.max(initial=0) > ACCURACY / 2:
        # A fine mesh of a stiff model defines its HSVs only to within the rounding of A.
        noise = each_side(lambda adjoint: residual(adjoint, 3) - residuals[adjoint])
        errors -= _NOISE_MARGIN * np.add(*errors_from(dynamics, reduction, noise, hsv)).max()
    return float(errors.max()) if errors.max(initial=0) > ACCURACY / 2 else 0.0


def splitting_error(task: Task, gramians: Gramians) -> str | None:
    """What is wrong, if the unstable modes were split off so inexactly that they show in the HSVs of the rest.

    The truly stable states are X + U P, for the modes X and the unstable basis U. So some of U is driven and read.
    """
    dynamics, comm, pencil = task.dynamics, task.dynamics.comm, task.dynamics.pencil
    hsv, bases = gramians.hsv[: watched_count(task, gramians.hsv)], dynamics.unstable.bases
    if not (dynamics.unstable and len(hsv)):
        return None
    reduction = watched_reduction(task, gramians)

    def residual(adjoint: bool, multiple: float) -> Array:
        """Another `multiple` changes only the rounding."""
        side, count = not adjoint, len(reduction.A)
        both = np.hstack([reduction.modes[side], bases[side]])
        A, E = (tall.inner(bases[adjoint], M(multiple * both, side), comm) / multiple for M in (pencil.A, pencil.E))
        stable = np.linalg.solve(*(M.conj().T if side else M for M in (reduction.E, reduction.A)))
        P = comm.decide(lambda: _leak(A[:, count:], stable, E[:, :count] @ stable - A[:, :count]))
        forcing = task.forcings[adjoint].projected(both, comm)[:, count:]
        cross = forcing[:count] @ P
        return cross + cross.conj().T + P.conj().T @ forcing[count:] @ P

    error = _beyond_rounding(dynamics, reduction, residual, hsv)
    return f"rounding mixes the unstable modes with the others, which moves an HSV by {error:.0e}" if error else None


def _leak(unstable: Array, stable: Array, coupling: Array) -> Array:
    return la.solve_sylvester(*(M.astype(complex) for M in (unstable, -stable, coupling)))
