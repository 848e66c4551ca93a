"""Square-root balancing (Tombs and Postlethwaite 1987), with the unstable modes kept exactly."""

import numpy as np
import scipy.linalg as la

from lrbal._backends.operators import Operator, Sparse
from lrbal._balancing.result import Balancing, Candidates, Side
from lrbal._base import Array
from lrbal._gramians.dynamics import Dynamics
from lrbal._gramians.hankel import Gramians, Order
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout


def balanced_modes(dynamics: Dynamics, gramians: Gramians, count: int) -> tuple[list[Array], Array]:
    """[Ψ, Φ] with `count` stable modes after the unstable ones, and the gramians' diagonal. Collective."""
    unstable, scales = _unstable_modes(dynamics)
    modes = [np.hstack([unstable[adjoint], gramians.modes(count, adjoint)]) for adjoint in (False, True)]
    return normalised(modes[0], modes[1], dynamics.pencil.E), np.r_[scales, gramians.hsv[:count]]


def normalised(direct: Array, adjoint: Array, E: Operator) -> list[Array]:
    """Make Φ* E Ψ = I hold to rounding, and fix each mode's phase so that the ranks do not decide it."""
    phases = phases_of(direct, E.rows)
    direct *= phases
    overlap = tall.inner(adjoint, E(direct), E.comm)
    return [direct, adjoint @ E.comm.decide(lambda: np.linalg.inv(overlap).conj().T)]


def phases_of(modes: Array, layout: Layout) -> Array:
    along = tall.inner(layout.random(1, seed=18), modes, layout.comm)[0]
    return np.where(along == 0, 1, along.conj() / np.maximum(abs(along), 1e-300))


def _unstable_modes(dynamics: Dynamics) -> tuple[list[Array], Array]:
    V, W = dynamics.unstable
    if not V.shape[1]:
        return [V, W], np.empty(0)
    comm, noise, grams = dynamics.comm, dynamics.layout.random(2, seed=19), []
    A, E = (tall.inner(W, M(V), comm) for M in (dynamics.A, dynamics.E))
    for source, X in zip(dynamics.sources, (W, V)):
        # A trace of forcing or observing everywhere gives a scale to modes that B or C miss.
        trace = 1e-14 * (tall.norm(source.gram(noise), comm) / tall.norm(noise, comm) or 1)
        grams.append(tall.inner(X, source.gram(X) + trace * X, comm))
    right, left, scales = comm.decide(lambda: mirrored_balancing(A, E, grams))
    return [V @ right, W @ left], scales


def mirrored_balancing(A: Array, E: Array, grams: list[Array]) -> tuple[Array, Array, Array]:
    """Balance a small unstable system, given B B* and C* C, as if its eigenvalues were mirrored.

    These are the gramians of the frequency domain (Zhou, Salomon and Wu 1999). Returns both
    transformations and the diagonal.
    """

    def root(A: Array, E: Array, G: Array) -> Array:
        inverse = np.linalg.inv(E).astype(complex)
        P = la.solve_continuous_lyapunov(inverse @ A, inverse @ G @ inverse.conj().T)
        P = P + 1e-14 * np.trace(P).real * np.eye(len(P))
        return tall.hermitian_root(P if np.iscomplexobj(A) else P.real)

    Z, L = root(A, E, grams[0]), root(A.conj().T, E.conj().T, grams[1])
    U, scales, Vh = la.svd(L.conj().T @ Z)
    return Z @ Vh.conj().T / np.sqrt(scales), L @ U / np.sqrt(scales), scales


def balancing(dynamics: Dynamics, gramians: Gramians, order: Order, method: str) -> Balancing:
    """Uses up the factors of `gramians`. Collective."""
    system, unstable = dynamics.system, len(dynamics.eigenvalues)
    count = order.kept(gramians.hsv, unstable, gramians.complete)
    modes, scales = balanced_modes(dynamics, gramians, count)
    sides = []
    for adjoint in (False, True):
        factor = gramians.factors[adjoint]
        if unstable:
            factor = np.hstack([modes[adjoint][:, :unstable] * np.sqrt(scales[:unstable]), factor])
        sides.append(_side(dynamics, modes[adjoint], factor, adjoint))
    return Balancing(
        hsv=gramians.hsv,
        unstable=dynamics.eigenvalues,
        error_bound=float(2 * gramians.hsv[count:].sum()) if gramians.complete else None,
        method=method,
        backend=dynamics.backend,
        _A=tall.inner(modes[1], dynamics.pencil.A(modes[0]), dynamics.comm),
        _D=feedthrough(dynamics),
        _dt=system.dt,
        _scales=scales,
        _sides=(sides[0], sides[1]),
        _history=gramians.history,
    )


def _side(dynamics: Dynamics, modes: Array, factor: Array, adjoint: bool) -> Side:
    """Sensors read the direct modes through C, and actuators the adjoint ones through B*. Uses up `factor`."""
    system, layout = dynamics.system, dynamics.layout
    port, points = system._ports[not adjoint], dynamics.points[not adjoint]
    io = None
    if port is not None:
        io = Candidates(port.columns, port(modes, True), port(factor, True), port_coords(dynamics, not adjoint))
    for start in range(0, factor.shape[1], 8):  # in place, as the factor is the largest array of the run
        factor[:, start : start + 8] = points(factor[:, start : start + 8], True)
    states = Candidates(layout, points(modes, True), factor, system.coords, system._labels)
    if io is None:
        field = system._geometry.weigh(states.modes) if adjoint else modes
        return Side(modes, layout, field, layout, {"io": states, "states": states})
    return Side(modes, layout, io.modes, io.layout, {"io": io, "states": states})


def port_coords(dynamics: Dynamics, outputs: bool) -> Array | None:
    """Where each input or output is: as given, or else the centre of its squared entries."""
    system = dynamics.system
    port, coords = system._ports[outputs], system.coords
    if system._port_coords[outputs] is not None or port is None or coords is None or port.matrix is None:
        return system._port_coords[outputs]
    squares = abs(port.matrix) ** 2
    placed = np.isfinite(coords).all(axis=1, keepdims=True)
    moments = np.where(placed, np.hstack([coords, placed]), 0)
    if isinstance(port, Sparse):
        moments = Sparse(squares, port.rows, port.columns)(moments, True)
    else:
        moments = tall.inner(squares, moments, port.comm)[port.columns.mine]
    return moments[:, :-1] / np.where(moments[:, -1:] > 0, moments[:, -1:], np.nan)


def feedthrough(dynamics: Dynamics) -> Array | None:
    """D with what the algebraic equations add. Without B or C that is as large as A, and left out."""
    B, C = dynamics.system._ports
    D = dynamics.system.D
    if not dynamics.algebraic.index or B is None or C is None:
        return D
    return dynamics.algebraic.feedthrough(B, C) + (0 if D is None else D)
