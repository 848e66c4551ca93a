"""Small dense Riccati and Lyapunov equations, on one rank."""

import warnings

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._gramians.dense.lyapunov import hammarling

_NEWTON_STEPS = 6  # they converge quadratically, if at all
_CONVERGED, _ACCEPTED = 1e-11, 1e-6  # relative residuals of a Riccati equation
_LARGEST_SCALE = 1e4  # of Q over A: with feeble actuators, scaling G up to Q would drown A
MARGINAL = 1e-8  # of the fastest rate: an eigenvalue this near to the axis may be on it, if it is defective
_OFF_AXIS = 1e-3  # of the nearest other rate: how far such modes are moved, to give them a gramian
_LEAST_COST = 1e-13  # relative: what a marginal mode costs at least, since else nothing would be gained by damping it
_LEAST_INPUT = 1e-14  # of the inputs' norm: what reaches an unstable mode below this is rounding


class NoSolution(Exception):
    """No stabilising solution was found. An unstable mode is out of reach, or nearly so."""


def riccati(A: Array, rows: Array, Q: Array, dt: float | None) -> Array:
    """The stabilising X of A* X + X A − X B B* X + Q = 0, or of its discrete form, with B* = `rows`."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for solve in (_in_balanced_units, _in_units_of_reach):
            try:
                return solve(A, rows, Q, dt)
            except (NoSolution, ValueError):  # LinAlgError too
                continue
    raise NoSolution


def feedback(A: Array, rows: Array, X: Array, dt: float | None) -> Array:
    """The gain F of u = −F x."""
    seen = rows @ X
    return np.linalg.solve(np.eye(len(rows)) + seen @ h(rows), seen @ A) if dt else seen


def _in_balanced_units(A: Array, rows: Array, Q: Array, dt: float | None) -> Array:
    units = _balancing_units(A, h(rows) @ rows, Q)
    outer = units[:, None] * units
    return _solved(A * units / units[:, None], rows / units, (Q + h(Q)) / 2 * outer, dt) / outer


def _balancing_units(A: Array, G: Array, Q: Array) -> Array:
    """Powers of two for the states that balance the Hamiltonian matrix, and keep its form (Benner 2001)."""
    sizes = abs(np.block([[A, G], [Q, A.T]]))
    np.fill_diagonal(sizes, 0)
    own, dual = np.split(np.log2(la.lapack.dgebal(sizes, scale=1)[3]), 2)
    return np.exp2(np.round((own - dual) / 2))


def _in_units_of_reach(A: Array, rows: Array, Q: Array, dt: float | None) -> Array:
    """In coordinates where it takes equal effort to move the unstable modes in any direction.

    Where the inputs barely reach them, X is huge in any other coordinates, and rounding hides the rest of it.
    """
    T, U, stable = sorted_schur(A, dt)
    unstable = slice(stable, None)
    T, B, cost = T.copy(), h(rows @ U), h(U) @ Q @ U
    values = np.diag(T)
    rate = abs(values[:stable] - bool(dt)).min(initial=la.norm(T, 1)) or 1.0
    if stable < len(A):
        shift = max(-values[unstable].real.min(), 0) + _OFF_AXIS * rate
        root = hammarling(-T[unstable, unstable] - shift * np.eye(len(A) - stable), B[unstable])
        reach = abs(np.diag(root)) * np.sqrt(2 * (values[unstable].real + shift))
        if not reach.min() > _LEAST_INPUT * la.norm(B):
            raise NoSolution
        for M in (T, cost):
            M[:, unstable] = M[:, unstable] @ root
        cost[unstable] = h(root) @ cost[unstable]
        cost[unstable, unstable] += _LEAST_COST * max(la.norm(cost), rate) * np.eye(len(root))
        U = U.copy()
        U[:, unstable] = h(la.solve_triangular(root, h(U[:, unstable])))
        T[unstable], B[unstable] = (la.solve_triangular(root, M[unstable]) for M in (T, B))
    X = U @ _solved(T, h(B), (cost + h(cost)) / 2, dt) @ h(U)
    return X if any(map(np.iscomplexobj, (A, rows, Q))) else X.real


def sorted_schur(A: Array, dt: float | None) -> tuple[Array, Array, int]:
    """A = U T U* with the clearly stable eigenvalues first, and their number."""
    margin = MARGINAL * (1 if dt else la.norm(A, 1))
    return la.schur(A, output="complex", sort=lambda value: growth(value, dt) < -margin)


def unstable_subspace(A: Array, dt: float | None) -> tuple[Array, Array]:
    """Orthonormal bases of the span of the unstable and marginal modes, and of its complement. Real, if A is."""
    _, U, stable = sorted_schur(h(A), dt)
    count = len(A) - stable
    if not count:
        return np.empty((len(A), 0)), np.eye(len(A))
    if np.iscomplexobj(A):
        return U[:, stable:], U[:, :stable]
    U = la.svd(np.hstack([U[:, stable:].real, U[:, stable:].imag]))[0]
    return U[:, :count], U[:, count:]


def _solved(A: Array, rows: Array, Q: Array, dt: float | None) -> Array:
    X = _discrete_solution(A, rows, Q) if dt else _hamiltonian_solution(A, h(rows) @ rows, Q)
    # Newton steps: precise sensors make the Hamiltonian badly scaled.
    for _ in range(_NEWTON_STEPS):
        F = feedback(A, rows, X, dt)
        closed = A - h(rows) @ F
        terms = (h(A) @ X @ closed, -X) if dt else (h(A) @ X + X @ A, -h(F) @ F)
        residual, size = Q + terms[0] + terms[1], la.norm(Q) + sum(map(la.norm, terms))
        if la.norm(residual) <= _CONVERGED * size:
            break
        X = X + lyapunov(h(closed), residual, dt)
        X = (X + h(X)) / 2
    if la.norm(residual) <= _ACCEPTED * size and is_stable(A - h(rows) @ feedback(A, rows, X, dt), dt):
        return X
    raise NoSolution


def _discrete_solution(A: Array, rows: Array, Q: Array) -> Array:
    """SciPy's own balancing fails on a nilpotent A, such as a delay."""
    return la.solve_discrete_are(A, h(rows), Q, np.eye(len(rows)), balanced=False)


def _hamiltonian_solution(A: Array, G: Array, Q: Array) -> Array:
    """Laub's Schur method, several times faster than the QZ algorithm in SciPy's solver."""
    n = len(A)
    scale = np.sqrt(la.norm(Q) / la.norm(G)) if G.any() and Q.any() else 1.0
    scale = min(scale, _LARGEST_SCALE * la.norm(Q) / la.norm(A)) if Q.any() and A.any() else scale
    _, U, stable = la.schur(np.block([[A, -scale * G], [-Q / scale, -h(A)]]), sort="lhp")
    if stable != n:
        raise NoSolution
    X = scale * np.linalg.solve(U[:n, :n].T, U[n:, :n].T).T
    return (X + h(X)) / 2


def lyapunov(A: Array, G: Array, dt: float | None) -> Array:
    """X of A X + X A* + G = 0, or of A X A* − X + G = 0."""
    A, G = (M.astype(np.result_type(A, G)) for M in (A, G))
    with warnings.catch_warnings(action="ignore"):  # SciPy takes slow modes for a sign of trouble
        return la.solve_discrete_lyapunov(A, G) if dt else la.solve_continuous_lyapunov(A, -G)


def growth(values: Array, dt: float | None) -> Array:
    """Negative for stable eigenvalues."""
    return abs(values) - 1 if dt else values.real


def unstable_eigenvalues(A: Array, dt: float | None) -> Array:
    values = la.eigvals(A)
    rates = growth(values, dt)
    return values[np.lexsort((-values.imag, -rates))][: np.count_nonzero(rates >= 0)]


def is_stable(A: Array, dt: float | None) -> bool:
    return not unstable_eigenvalues(A, dt).size


def h(M: Array) -> Array:
    """M*."""
    return M.conj().T
