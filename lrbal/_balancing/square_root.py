"""Square-root balancing (Tombs and Postlethwaite 1987), with the unstable modes kept exactly."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from lrbal._balancing.balanced import Balanced, Candidates, Output, Side
from lrbal._base import Array
from lrbal._gramians.factors import Gramians
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._model.opened import Opened
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout
from lrbal._settings import Order

_TRACE = 1e-14  # of forcing everywhere: it gives a scale to modes that B or C miss, and changes no other
_BLOCK = 8  # columns of a factor that are copied at a time


def balanced_modes(
    dynamics: Dynamics, forcings: Pair[Forcing], gramians: Gramians, count: int
) -> tuple[Pair[Array], Array]:
    """Ψ and Φ with `count` stable modes after the unstable ones, and the gramians' diagonal. Collective.

    The forcings, the gramians and the modes are in the user's units.
    """
    unstable, scales = _unstable_modes(dynamics, forcings)
    direct, adjoint = each_side(
        lambda side: np.ascontiguousarray(np.hstack([unstable[side], gramians.modes(count, side)]))
    )
    direct *= phases_of(direct, dynamics.layout)
    adjoint = tall.biorthogonal(adjoint, dynamics.model.E(direct), dynamics.comm)
    return Pair(direct, adjoint), np.r_[scales, gramians.hsv[:count]]


def phases_of(modes: Array, layout: Layout) -> Array:
    """Factors that fix each mode's phase, so that the number of ranks does not decide it. Collective."""
    along = tall.inner(layout.random(1, seed=18), modes, layout.comm)[0]
    return np.where(along == 0, 1, along.conj() / np.maximum(abs(along), 1e-300))


def _unstable_modes(dynamics: Dynamics, forcings: Pair[Forcing]) -> tuple[Pair[Array], Array]:
    bases, scaling, comm = dynamics.unstable.bases, dynamics.scaling, dynamics.comm
    if not dynamics.unstable:
        return bases, np.empty(0)
    noise = dynamics.layout.random(2, seed=19)

    def projected_forcing(adjoint: bool) -> Array:
        gram, X = forcings[adjoint].in_units(scaling, adjoint).gram, bases.opposite(adjoint)
        strength = tall.norm(gram(noise), comm) / tall.norm(noise, comm) or 1
        return tall.inner(X, gram(X) + _TRACE * strength * X, comm)

    A = tall.inner(bases.adjoint, dynamics.A(bases.direct), comm)
    E = tall.inner(bases.adjoint, dynamics.E(bases.direct), comm)
    grams = each_side(projected_forcing)
    transforms, scales = comm.decide(lambda: mirrored_balancing(A, E, grams))
    return each_side(lambda adjoint: scaling.from_state(bases[adjoint] @ transforms[adjoint], adjoint)), scales


def mirrored_balancing(A: Array, E: Array, grams: Pair[Array]) -> tuple[Pair[Array], Array]:
    """Balance a small unstable system, given B B* and C* C, as if its eigenvalues were mirrored.

    These are the gramians of the frequency domain (Zhou, Salomon and Wu 1999). Returns both
    transformations and the diagonal.
    """

    def root(A: Array, E: Array, G: Array) -> Array:
        inverse = np.linalg.inv(E).astype(complex)
        P = la.solve_continuous_lyapunov(inverse @ A, inverse @ G @ inverse.conj().T)
        P = P + _TRACE * np.trace(P).real * np.eye(len(P))
        return tall.hermitian_root(P if np.iscomplexobj(A) else P.real)

    Z, L = root(A, E, grams.direct), root(A.conj().T, E.conj().T, grams.adjoint)
    U, scales, Vh = la.svd(L.conj().T @ Z)
    return Pair(Z @ Vh.conj().T / np.sqrt(scales), L @ U / np.sqrt(scales)), scales


def balanced(system: Opened, dynamics: Dynamics, gramians: Gramians, order: Order, method: str) -> Balanced:
    """Uses up the factors of `gramians`. Collective."""
    unstable = len(dynamics.unstable)
    count = order.kept(gramians.hsv, unstable, gramians.complete)
    modes, scales = balanced_modes(dynamics, system.ports.forcings, gramians, count)
    coords, output = dynamics.model.reader_coords(), None if unstable else _output(system, gramians)

    def side(adjoint: bool) -> Side:
        factor = gramians.factors[adjoint]
        if unstable:
            factor = np.hstack([modes[adjoint][:, :unstable] * np.sqrt(scales[:unstable]), factor])
        discarded = None if adjoint else gramians.discarded
        return _side(system, modes[adjoint], factor, discarded, coords[adjoint], adjoint)

    return Balanced(
        hsv=gramians.hsv,
        unstable=dynamics.unstable.eigenvalues,
        error_bound=float(2 * gramians.hsv[count:].sum()) if gramians.complete else None,
        method=method,
        backend=dynamics.pencil.backend,
        A=tall.inner(modes.adjoint, dynamics.model.A(modes.direct), dynamics.comm),
        D=system.feedthrough(),
        dt=dynamics.model.dt,
        scales=scales,
        sides=each_side(side),
        history=gramians.history,
        on_mesh=system.condensation.original.geometry.on_mesh,
        outline=system.condensation.original.geometry.outline,
        output=output,
    )


def _output(system: Opened, gramians: Gramians) -> Output | None:
    if not (gramians.is_whole or gramians.discarded is not None):
        return None
    T, comm = system.ports.forcings.adjoint, system.model.comm
    discarded = 0 if gramians.discarded is None else np.sum(T.lengths(gramians.discarded, comm) ** 2)
    return Output(T.projected(gramians.factors.direct, comm), float(discarded))


def _side(
    system: Opened, modes: Array, factor: Array, discarded: Array | None, coords: Array | None, adjoint: bool
) -> Side:
    """Sensors read the direct modes through C, and actuators the adjoint ones through B*. Uses up `factor`."""
    condensation = system.condensation
    geometry, layout = condensation.original.geometry, condensation.original.states
    reader, points = condensation.readers[adjoint], system.ports.point_readers[adjoint]
    io = None if reader is None else Candidates(reader.columns, reader(modes, True), reader(factor, True), coords)
    for start in range(0, factor.shape[1], _BLOCK):  # in place, as the factor is the largest array of the run
        block = factor[:, start : start + _BLOCK]
        block[:] = points(block, True)
    at_points = points(modes, True)
    field = system.model.geometry.weigh(at_points) if adjoint and io is None else at_points
    at_points, field, modes, factor = (condensation.lift(X, adjoint) for X in (at_points, field, modes, factor))
    if io is None and (structure := condensation.original.structure) and geometry.weights is None:
        field = field * structure.usual_places[adjoint][:, None]
    states = Candidates(layout, at_points, factor, geometry.coords, geometry.labels, *condensation.closed(adjoint))
    if discarded is not None:
        states = replace(states, discarded=condensation.lift(points(discarded, True), adjoint))
        io = replace(io, discarded=reader(discarded, True)) if io and reader else None
    if io is not None:
        return Side(modes, layout, io.modes, io.layout, {"io": io, "states": states})
    return Side(modes, layout, field, layout, {"io": states, "states": states})
