"""Turning a hint of instability into exact unstable modes.

ADI gives the hints, and the proof that none is left: no step shrinks the part of a residual along
an unstable mode, so a random residual that has become tiny shows that there is no such mode.
"""

import numpy as np
import scipy.linalg as la

from lrbal._backends.factor import Factor, Singular
from lrbal._backends.pencil import dominant_eigenpairs
from lrbal._base import EPS, Array, log
from lrbal._gramians.dense.axis import NO_DAMPING
from lrbal._model.algebraic import singular_pencil
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import tall

_NEIGHBOURS = 4  # eigenvalues that are computed near a hint
_HINT_OFFSET = 0.01  # of the shift from the hint, which may be an eigenvalue to rounding
_ESTIMATE_ERROR = 1e-6  # of an eigenvalue from Arnoldi's method
_RATE_ROUNDING = 1e3 * EPS  # of the typical rate: eigenvalues this near to the axis may be on either side
# Eigenvalues within this share of their size, and of their distance from the axis, are split off together.
_CLUSTER_WIDTH, _CLUSTER_GROWTH = 1e-3, 0.1
_SCATTER = 1e-3  # of the distance to the next eigenvalue: those within are taken for one
_DEFLATED = 1e-10  # of the largest eigenvalue of the inverse: these belong to modes that are projected out
_NEAREST_FOR_MULTIGRID = 1e-9  # of the typical rate; nearer to an eigenvalue it stalls, where a factorisation works
_FACTOR_TRIES, _FURTHER = 12, 23  # offsets that span all the digits of a float
_NEAR, _BELONGS = 1e-3, 0.1  # shares of the gap to other eigenvalues: for the shift, and for a cluster's members
_LONGEST_CHAIN = 3  # of generalised eigenvectors
_WELL_CONDITIONED = 1e-5  # the cosine between the right and left subspaces of a whole Jordan block
_ROUNDED_TERMS = 10  # roundings in a product with A, for the error of an eigenvalue
_MOST_MARGINAL = 60  # modes that are split off one by one; an undamped structure would never end
_INVERSE_STEPS = 40
_CONVERGED, _SOLVER_NOISE = 1e-13, 1e-7  # changes of a subspace in one step


def examine(dynamics: Dynamics, hint: complex) -> tuple[Dynamics, Array]:
    """The dynamics without the unstable modes near `hint`, and all eigenvalues that were found there. Collective."""
    real = dynamics.is_real
    log.info("looking for unstable eigenvalues near %s", f"{hint:.4g}")
    target, values = _eigenvalues_beside(dynamics, hint, _HINT_OFFSET * abs(hint))
    if dynamics.takes_marginal:
        target, values = _from_a_fair_distance(dynamics, target, values)
    margins = _ESTIMATE_ERROR * (abs(values) + abs(values - target)) + _RATE_ROUNDING * dynamics.spectrum.rate
    pending = values.real > -margins
    while pending.any():
        first = int(np.argmax(pending))
        value = values[first]
        width = max(min(_CLUSTER_WIDTH * abs(value), _CLUSTER_GROWTH * value.real), margins[first])
        if dynamics.takes_marginal:
            width = max(width, _scatter(values, value))
        cluster = abs(values - value) <= 2 * width
        centre = values[cluster].mean()
        gap = abs(values[~cluster] - centre).min(initial=max(abs(centre), abs(centre - target)))
        pending &= ~cluster
        if real:
            pending &= abs(values - value.conj()) > 2 * width
            centre = centre.real if abs(centre.imag) <= width else centre
        if abs(centre.real) <= 2 * width and not dynamics.takes_marginal:
            require_regular(dynamics, centre.imag if abs(centre) > 2 * width else 0.0)
        dynamics = _split_off(dynamics, centre, int(cluster.sum()), gap)
    return dynamics, values


def _eigenvalues_beside(dynamics: Dynamics, hint: complex, offset: float) -> tuple[complex, Array]:
    """A point about `offset` from the hint, and the eigenvalues nearest to it."""
    target, factor = _factor_beside(dynamics, hint, offset)

    def inverse(X: Array) -> Array:
        return factor.solve(dynamics.admissible(dynamics.E(X)))

    start = inverse(dynamics.layout.random(1, seed=11))
    inverted, _ = dominant_eigenpairs(inverse, start, _NEIGHBOURS, dynamics.layout, dynamics.pencil.backend)
    factor.close()
    return target, target + 1 / _nonzero(inverted)


def _from_a_fair_distance(dynamics: Dynamics, target: complex, values: Array) -> tuple[complex, Array]:
    """Hints at a defective eigenvalue are so near that its neighbours are drowned, or so far that they blur."""
    for _ in range(_FACTOR_TRIES if len(values) else 0):
        rightmost = complex(values[np.argmax(values.real)])
        distance, spread = abs(target - rightmost), abs(values - rightmost).max()
        if len(values) < min(_NEIGHBOURS, dynamics.algebraic.finite - len(dynamics.unstable)):
            offset = _FURTHER * max(distance, _RATE_ROUNDING * dynamics.spectrum.rate)
        elif _RATE_ROUNDING * dynamics.spectrum.rate < spread < _SCATTER * distance:
            offset = spread
        else:
            break
        other_target, other_values = _eigenvalues_beside(dynamics, rightmost, offset)
        if not len(other_values):  # from so far Arnoldi's method cannot tell them apart
            break
        target, values = other_target, other_values
    return target, values


def _scatter(values: Array, value: complex) -> float:
    """How far rounding has spread a defective eigenvalue, as of a free mass: far less than to any other."""
    distances = np.sort(abs(values - value))
    return float(distances[:-1][distances[:-1] < _SCATTER * distances[1:]].max(initial=0))


def require_regular(dynamics: Dynamics, frequency: float) -> None:
    """Raise if the pencil is singular at that point of the axis. Rounding scatters a defective eigenvalue there."""
    try:
        dynamics.factor(-1j * frequency if frequency else 0.0).close()
    except Singular:
        raise dynamics.spectrum.on_axis(dynamics.spectrum.eigenvalue(1j * frequency)) from None


def _nonzero(values: Array) -> Array:
    """Without the modes that are projected out."""
    return values[abs(values) > _DEFLATED * abs(values).max(initial=0)]


def _factor_beside(dynamics: Dynamics, value: complex, offset: float) -> tuple[complex, Factor]:
    """A point as near `value` as will factor, and the inverse of A − point·E."""
    offset = offset or _RATE_ROUNDING * dynamics.spectrum.rate
    if dynamics.pencil.iterates:
        offset = max(offset, _NEAREST_FOR_MULTIGRID * dynamics.spectrum.rate)
    for _ in range(_FACTOR_TRIES):
        try:
            shift = dynamics.safe_shift(-value - offset)
            return -shift, dynamics.factor(shift)
        except Singular:
            offset *= _FURTHER
    raise singular_pencil()


def _split_off(dynamics: Dynamics, centre: complex, count: int, gap: float) -> Dynamics:
    """Inverse iteration for both invariant subspaces of a cluster of eigenvalues."""
    comm, best = dynamics.comm, None
    _, factor = _factor_beside(dynamics, centre, _NEAR * gap)
    # A defective eigenvalue has too few eigenvectors, and left and right ones that are orthogonal.
    for size in range(count, min(count + _LONGEST_CHAIN, dynamics.algebraic.finite - len(dynamics.unstable)) + 1):
        V, W = (_invariant_subspace(dynamics, factor, size, adjoint) for adjoint in (False, True))
        if V is None or W is None:
            continue
        EV = dynamics.E(V)
        A, E = tall.inner(W, dynamics.A(V), comm), tall.inner(W, EV, comm)
        values, overlap = comm.decide(lambda: (la.eigvals(A, E), la.svdvals(E)[-1]))
        if size == count or abs(values - centre).max() < _BELONGS * gap:
            best = V, W, values.mean(), overlap
            if overlap / tall.norm(EV, comm) > _WELL_CONDITIONED:
                break
    factor.close()
    if best is None:  # if they are unstable the witness will not decay, and give a better hint
        return dynamics
    V, W, value, overlap = best
    # Random signs stop the cancellation in A V, which leaves the size of what rounding acts on.
    noisy = abs(dynamics.A(V * np.sign(dynamics.layout.random(1, seed=12))))
    local = tall.inner(abs(W), noisy, comm).max() / max(overlap, 1e-300)
    rounding = EPS * (_ROUNDED_TERMS * local + _NEAR * gap)
    is_marginal = comm.any(not abs(value.real) > NO_DAMPING * abs(value) + rounding)
    if is_marginal and (not dynamics.takes_marginal or len(dynamics.unstable) > _MOST_MARGINAL):
        raise dynamics.spectrum.on_axis(dynamics.spectrum.eigenvalue(value))
    if not is_marginal and value.real <= 0:
        return dynamics
    if dynamics.is_real and np.iscomplexobj(V):
        V, W = (tall.orthonormal(np.hstack([X.real, X.imag]), comm) for X in (V, W))
    return dynamics.deflated(V, W)


def _invariant_subspace(dynamics: Dynamics, factor: Factor, count: int, adjoint: bool) -> Array | None:
    comm = dynamics.comm
    V, change = dynamics.layout.random(count, seed=13 + len(dynamics.unstable)), np.inf
    for _ in range(_INVERSE_STEPS):
        old, before = V, change
        V = tall.orthonormal(factor.solve(dynamics.admissible(dynamics.E(V, adjoint), adjoint), adjoint), comm, 0)
        change = tall.norm(V - old @ tall.inner(old, V, comm), comm)
        if change < _CONVERGED or before / 2 < change < _SOLVER_NOISE:
            return V if V.shape[1] == count else None
    return None
