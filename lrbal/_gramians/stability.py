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
        value, width = (
            values[first],
            max(min(1e-3 * abs(values[first]), 0.1 * values[first].real), margins[first]),
        )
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
    """Inverse iteration for both invariant subspaces of a cluster, which may be defective."""
    comm = dynamics.comm
    _, factor = _factor_beside(dynamics, centre, 1e-3 * gap)
    V, W = (_invariant_subspace(dynamics, factor, count, adjoint, centre) for adjoint in (False, True))
    factor.close()
    A, E = (tall.inner(W, M(V), comm) for M in (dynamics.A, dynamics.E))
    value = comm.decide(lambda: la.eigvals(A, E).mean())
    # Random signs stop the cancellation in A V, which leaves the size of what rounding acts on.
    noisy = abs(dynamics.A(V * np.sign(dynamics.layout.random(1, seed=12))))
    rounding = EPS * tall.inner(abs(W), noisy, comm).max() / la.svdvals(E)[-1]
    if comm.any(abs(value.real) <= 1e-11 * abs(value) + 10 * rounding + EPS * gap):
        raise dynamics.on_axis(value)
    if value.real > 0:
        if dynamics.dtype.kind == "f" and np.iscomplexobj(V):
            V, W = (tall.orthonormal(np.hstack([X.real, X.imag]), comm) for X in (V, W))
        dynamics.deflate(V, W)


def _invariant_subspace(
    dynamics: Dynamics, factor: Factor, count: int, adjoint: bool, centre: complex
) -> Array:
    comm = dynamics.comm
    V, change = dynamics.layout.random(count, seed=13 + len(dynamics.eigenvalues)), np.inf
    for _ in range(80):
        old, before = V, change
        V = tall.orthonormal(factor.solve(dynamics.admit(dynamics.E(V, adjoint), adjoint), adjoint), comm, 0)
        change = tall.norm(V - old @ tall.inner(old, V, comm), comm)
        if change < 1e-13 or before / 2 < change < 1e-7:  # converged, or down at the noise of the solves
            return V
    raise ConvergenceError(
        f"the modes of the eigenvalues near {centre:.6g} did not converge. They may be too close to stable ones "
        "to be split off; move the spectrum with --shift."
    )
