"""Turning a hint of instability into exact unstable modes.

ADI gives the hints, and the proof that none is left: no step shrinks the part of a residual along
an unstable mode, so a random residual that has become tiny shows that there is no such mode.
"""

import numpy as np
import scipy.linalg as la

from lrbal._backends.constraints import singular_pencil
from lrbal._backends.factor import Factor, Singular
from lrbal._backends.pencil import dominant_eigenpairs
from lrbal._base import EPS, Array, ConvergenceError, log
from lrbal._gramians.dynamics import Dynamics
from lrbal._parallel import tall


def examine(dynamics: Dynamics, hint: complex) -> float:
    """Split off the unstable modes near `hint`. Returns the radius that was searched. Collective."""
    layout, real = dynamics.layout, dynamics.dtype.kind == "f"
    log.info("looking for unstable eigenvalues near %s", f"{hint:.4g}")
    target, factor = _factor_beside(dynamics, hint, 0.01 * abs(hint))

    def inverse(X: Array) -> Array:
        return factor.solve(dynamics.admit(dynamics.E(X)))

    start = inverse(layout.random(1, seed=11))
    values = target + 1 / _nonzero(dominant_eigenpairs(inverse, start, 4, layout, dynamics.backend)[0])
    factor.close()
    margins = 1e-6 * (abs(values) + abs(values - target)) + 1e3 * EPS * dynamics.rate
    pending = values.real > -margins
    while pending.any():
        first = int(np.argmax(pending))
        value, width = (values[first], max(min(1e-3 * abs(values[first]), 0.1 * values[first].real), margins[first]))
        cluster = abs(values - value) <= 2 * width
        centre = values[cluster].mean()
        gap = abs(values[~cluster] - centre).min(initial=max(abs(centre), abs(centre - target)))
        pending &= ~cluster
        if real:
            pending &= abs(values - value.conj()) > 2 * width
            centre = centre.real if abs(centre.imag) <= width else centre
        _split_off(dynamics, centre, int(cluster.sum()), gap)
    return float(abs(values - hint).max(initial=0))


def _nonzero(values: Array) -> Array:
    """Without the modes that are projected out."""
    return values[abs(values) > 1e-10 * abs(values).max(initial=0)]


def _factor_beside(dynamics: Dynamics, value: complex, offset: float) -> tuple[complex, Factor]:
    """A point as near `value` as will factor, and the inverse of A − point·E."""
    offset = max(offset, 100 * EPS * dynamics.rate)
    for _ in range(12):
        try:
            shift = dynamics.safe_shift(-value - offset)
            return -shift, dynamics.factor(shift)
        except Singular:
            offset *= 23
    raise singular_pencil()


def _split_off(dynamics: Dynamics, centre: complex, count: int, gap: float) -> None:
    """Inverse iteration for both invariant subspaces of a cluster of eigenvalues."""
    comm, best = dynamics.comm, None
    _, factor = _factor_beside(dynamics, centre, 1e-3 * gap)
    # A defective eigenvalue has too few eigenvectors, and left and right ones that are orthogonal.
    for size in range(count, min(count + 3, dynamics.algebraic.finite - len(dynamics.eigenvalues)) + 1):
        V, W = (_invariant_subspace(dynamics, factor, size, adjoint) for adjoint in (False, True))
        if V is None or W is None:
            continue
        EV = dynamics.E(V)
        A, E = tall.inner(W, dynamics.A(V), comm), tall.inner(W, EV, comm)
        values, overlap = comm.decide(lambda: (la.eigvals(A, E), la.svdvals(E)[-1]))
        if size == count or abs(values - centre).max() < 0.1 * gap:
            best = V, W, values.mean(), overlap / tall.norm(EV, comm), overlap
            if best[3] > 1e-5:
                break
    factor.close()
    if best is None:
        raise ConvergenceError(
            f"the modes of the eigenvalues near {centre:.6g} did not converge. They may be too close to stable "
            "ones to be split off; move the spectrum with --shift."
        )
    V, W, value, cosine, overlap = best
    # Random signs stop the cancellation in A V, which leaves the size of what rounding acts on.
    noisy = abs(dynamics.A(V * np.sign(dynamics.layout.random(1, seed=12))))
    local = tall.inner(abs(W), noisy, comm).max() / max(overlap, 1e-300)
    rounding = EPS * (10 * local + dynamics.rate / max(cosine, 1e-8) + gap)
    if comm.any(not abs(value.real) > 1e-11 * abs(value) + rounding):
        raise dynamics.on_axis(value)
    if value.real > 0:
        if dynamics.dtype.kind == "f" and np.iscomplexobj(V):
            V, W = (tall.orthonormal(np.hstack([X.real, X.imag]), comm) for X in (V, W))
        dynamics.deflate(V, W)


def _invariant_subspace(dynamics: Dynamics, factor: Factor, count: int, adjoint: bool) -> Array | None:
    comm = dynamics.comm
    V, change = dynamics.layout.random(count, seed=13 + len(dynamics.eigenvalues)), np.inf
    for _ in range(40):
        old, before = V, change
        V = tall.orthonormal(factor.solve(dynamics.admit(dynamics.E(V, adjoint), adjoint), adjoint), comm, 0)
        change = tall.norm(V - old @ tall.inner(old, V, comm), comm)
        if change < 1e-13 or before / 2 < change < 1e-7:  # converged, or down at the noise of the solves
            return V if V.shape[1] == count else None
    return None
