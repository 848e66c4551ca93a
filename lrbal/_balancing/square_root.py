"""Square-root balancing (Tombs and Postlethwaite 1987), with the unstable modes kept exactly."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from lrbal._balancing import candidates, fed_through
from lrbal._balancing.candidates import CandidateSet, Readings
from lrbal._balancing.reduced_plant import UNIT, Covariance, Origin, Output, Port, ReducedPlant, Side, SmallModel
from lrbal._base import Array
from lrbal._gramians.factors import Gramians, Solution
from lrbal._model.as_given import require_faithful
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._model.opened import Opened
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout
from lrbal._settings import Band, Order

_TRACE = 1e-14  # of forcing everywhere: it gives a scale to modes that B or C miss, and changes no other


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


def reduced_plant(system: Opened, solution: Solution, order: Order, method: str, band: Band | None) -> ReducedPlant:
    """Uses up the factors of the gramians. Collective."""
    dynamics, gramians = solution
    unstable, condensation = len(dynamics.unstable), system.condensation
    count = order.kept(gramians.hsv, unstable, gramians.complete)
    modes, scales = balanced_modes(dynamics, system.ports.forcings, gramians, count)
    require_faithful(condensation, modes, system.ports.forcings)
    D, rate = fed_through.at_once(system, band) or (None, None)
    output = None if unstable else _output(system, gramians)
    in_band = fed_through.in_band(system, band) if output and band else None
    in_one_step = fed_through.in_one_step(system) if output and not band else None
    if in_band:
        output = Output(in_band.output_gram(), 0.0)
    elif output and in_one_step:
        output = output._replace(fed=in_one_step.after(gramians.factors.direct).output_gram())

    def read(found: CandidateSet, seen: tuple[Array, Array, Array | None], adjoint: bool, at_ports: bool) -> Readings:
        readings = found.read(*seen, overwrite=not at_ports)
        if in_band and not adjoint:
            return replace(readings, factor=in_band.read_by(found, at_ports))
        return replace(readings, fed=in_one_step.read_by(found, at_ports)) if in_one_step and not adjoint else readings

    def side(adjoint: bool) -> Side:
        factor = gramians.factors[adjoint]
        if unstable:
            factor = np.hstack([modes[adjoint][:, :unstable] * np.sqrt(scales[:unstable]), factor])
        seen = modes[adjoint], factor, None if adjoint else gramians.discarded
        ports = candidates.of_ports(system, adjoint)
        at_ports = ports and read(ports, seen, adjoint, True)
        lifted, loads = condensation.lift(modes[adjoint], adjoint), None
        if adjoint and system.ports.weighs_points:
            loads = Readings(candidates.of_loads(system).catalogue, lifted, np.array(condensation.lift(factor, True)))
        at_states = read(candidates.of_states(system, adjoint), seen, adjoint, False)
        readings = {"io": at_ports or at_states, "states": at_states, UNIT: loads or at_states}
        return Side(lifted, condensation.original.states, readings)

    sides, geometry = each_side(side), condensation.original.geometry
    A = tall.inner(modes.adjoint, system.model.A(modes.direct), dynamics.comm)
    ports = each_side(lambda adjoint: _port(system, modes[adjoint], sides[adjoint].readings["io"], adjoint))
    return ReducedPlant(
        hsv=gramians.hsv,
        unstable=dynamics.unstable.eigenvalues,
        error_bound=float(2 * gramians.hsv[count:].sum()) if gramians.complete else None,
        scales=scales,
        sides=sides,
        model=SmallModel(A, ports, D, system.model.dt, rate),
        covariance=Covariance(output),
        origin=Origin(method, dynamics.pencil.backend, gramians.history, geometry.on_mesh, geometry.outline),
    )


def _output(system: Opened, gramians: Gramians) -> Output | None:
    if not (gramians.is_whole or gramians.discarded is not None):
        return None
    T, comm = system.ports.forcings.adjoint, system.model.comm
    discarded = 0 if gramians.discarded is None else np.sum(T.lengths(gramians.discarded, comm) ** 2)
    return Output(T.projected(gramians.factors.direct, comm), float(discarded))


def _port(system: Opened, modes: Array, readings: Readings, adjoint: bool) -> Port:
    """Without C the outputs are the states' values. Without B the inputs are forces per unit of weight."""
    condensation, geometry, rows = system.condensation, system.model.geometry, readings.modes
    if condensation.readers[adjoint] is not None:
        return Port(rows, readings.layout)
    if adjoint and geometry.weights is not None:
        rows = condensation.lift(geometry.weigh(system.ports.point_readers.adjoint(modes, True)), True)
    return Port(condensation.only_where_usual(rows, adjoint), readings.layout)
