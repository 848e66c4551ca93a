"""A structure as a source: through its mode shapes where those serve, and else as matrices. All is collective."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lrbal import _methods
from lrbal._assumptions import assume
from lrbal._backends.operators import Operator
from lrbal._balancing import candidates
from lrbal._balancing.candidates import CandidateSet, Readings
from lrbal._balancing.reduced_plant import Port, ReducedPlant
from lrbal._balancing.square_root import balanced_modes
from lrbal._balancing.vibrations import HELD, Vibrations
from lrbal._base import Array, InputError
from lrbal._gramians.factors import Solution
from lrbal._model.boundaries import Boundary
from lrbal._model.condensation import Condensation, Unchanged
from lrbal._model.links import NO_WEIGHTS
from lrbal._model.opened import Opened
from lrbal._model.record import Model
from lrbal._pair import Pair
from lrbal._selection.request import Request
from lrbal._settings import Band, Order, Settings
from lrbal._sources.matrices import Matrices, Outlook
from lrbal._storage.checkpoint import Checkpoint
from lrbal._structures.modal import OnShapes
from lrbal._structures.resonances import warn_unless_among, warn_unless_resonant
from lrbal._structures.second_order import Modal, SecondOrder, Vibratory
from lrbal._structures.supports import Supported, Supports
from lrbal._structures.vibration import Projected, modal_method, projected

_PLANT_MODES = 32  # balanced ones that must have settled for a closed loop, where only the modes describe a structure


def system_source(model: Model) -> Matrices:
    if isinstance(model, Modal):
        return FromShapes(model)
    return Vibrating(model) if isinstance(model, SecondOrder) else Matrices(model)


class _Structure(Matrices):
    """On mode shapes it has no checkpoint: the small system is quick, and its basis is another on other ranks."""

    model: Vibratory
    modes_a_place = 2  # a vibration is two balanced modes with one shape
    may_lack_modes = True

    def __init__(self, model: Vibratory) -> None:
        super().__init__(model)
        self.vibration_shift = model.structure.shift

    def _on_modes(self, on_shapes: Supported, modes: Projected, order: Order, settings: Settings) -> ReducedPlant:
        first = "dense" if settings.method == "auto" else settings.method
        with _methods.opened(on_shapes, settings) as system:
            (dynamics, found), method = _methods.solve(
                system, order, settings, Checkpoint(None, self.model.comm), first
            )
            if modes.reliable is not None:
                found, method = replace(found, hsv=found.hsv[: modes.reliable], complete=False), "modal"
            count = order.kept(found.hsv, len(dynamics.unstable), found.complete)
            shares = modes.step.shares(balanced_modes(dynamics, system.ports.forcings, found, count)[0])
            plant = _methods.plant_from(system, Solution(dynamics, found), order, settings, method)
            return self._with_shapes(plant, system, modes, shares[: len(modes.frequencies)])

    def _with_shapes(self, plant: ReducedPlant, system: Opened, modes: Projected, shares: Array) -> ReducedPlant:
        """With what the sensors read of the natural modes that its balanced ones hold."""
        held = np.flatnonzero(self.model.comm.broadcast(shares.max(axis=1, initial=0) > HELD))
        amplitudes, direct = modes.step.amplitudes(held), plant.sides.direct

        def read(among: str, found: CandidateSet) -> Readings:
            return replace(direct.readings[among], shapes=found.reader(amplitudes, True))

        states, ports = read("states", candidates.of_states(system, False)), candidates.of_ports(system, False)
        direct = direct.with_readings(io=read("io", ports) if ports else states, states=states, unit=states)
        vibrations = Vibrations(self.model.structure.shift, modes.frequencies[held], shares[held])
        return replace(
            plant, sides=plant.sides.replaced(False, direct), origin=replace(plant.origin, vibrations=vibrations)
        )

    def _finished(self, plant: ReducedPlant, settings: Settings) -> ReducedPlant:
        structure = self.model.structure
        vibrations = plant.origin.vibrations or Vibrations(structure.shift)
        plant = replace(plant, origin=replace(plant.origin, vibrations=vibrations))
        if settings.band and structure.measure == "acceleration" and not structure.shift:
            return self._with_rates_of_velocities(plant)
        return plant

    def _with_rates_of_velocities(self, plant: ReducedPlant) -> ReducedPlant:
        """The modes above a band cancel most of an acceleration's D, and the reduced model lacks them.

        So its outputs are made the rates of its own velocities.
        """
        small, C_adjoint = plant.model, self.model.C_adjoint
        if small is None or C_adjoint is None:
            return plant
        velocities = Port(C_adjoint(plant.sides.direct.modes, True), small.ports.direct.layout)
        D = None if small.D is None else velocities.gathered() @ small.ports.adjoint.gathered().T
        ports = small.ports.replaced(False, Port(velocities.rows @ small.A, velocities.layout))
        return replace(plant, model=replace(small, ports=ports, D=D))


class FromShapes(_Structure):
    """The user gave the modes."""

    model: Modal

    @property
    def most_modes(self) -> int:
        return self.modes_a_place * len(self.model.structure.frequencies)

    def condensed(self, lqg_weights: Pair[Operator | None] = NO_WEIGHTS) -> Supported:
        return Supported(self.model, self._unsupported, self._modes.step, lqg_weights)

    def for_feedback(self, request: Request, settings: Settings) -> tuple[Condensation, Checkpoint]:
        needs_the_state = not request.counts.direct or (request.controller is not None and not request.counts.adjoint)
        if needs_the_state and not self.model.structure.is_independent:
            raise InputError(
                "these points cannot tell all the shapes apart, so a gain or a filter on them is not defined; give "
                "more points or fewer modes, or place both sensors and actuators."
            )
        return self.condensed(request.weight_matrices(self.model)), Checkpoint(None, self.model.comm)

    def _balanced(self, order: Order, settings: Settings) -> ReducedPlant:
        if settings.band:
            warn_unless_among(settings.band, self._modes.frequencies)
        return self._finished(self._on_modes(self.condensed(), self._modes, order, settings), settings)

    @cached_property
    def _unsupported(self) -> Boundary:
        if self.model.boundary is not None or self.model.geometry.weights is not None:
            raise InputError("mode shapes hold their own supports and masses; leave out `boundary` and `weights`.")
        return Boundary.only(np.zeros(self.model.states.local, bool))

    @cached_property
    def _modes(self) -> Projected:
        structure = self.model.structure
        return Projected(OnShapes(self.model, structure.shapes, self._unsupported.held), None, structure.frequencies)


class Vibrating(_Structure):
    """The user gave M and K."""

    model: SecondOrder

    def condensed(self, lqg_weights: Pair[Operator | None] = NO_WEIGHTS) -> Condensation:
        return Supports(self.model, lqg_weights).condensed()

    def outlook(self, condensation: Condensation, settings: Settings) -> Outlook:
        supports = Supports(self.model)
        on_modes = modal_method(supports, settings) if settings.method == "auto" else None
        if on_modes is None:
            return super().outlook(condensation, settings)
        try:
            return super().outlook(condensation, settings)._replace(method=on_modes)
        except InputError:  # the modes allow a singular M that the first-order form does not
            statics = supports.statics
            return Outlook(on_modes, statics.pencil(statics.backend(settings.backend), settings.memory), False, None)

    def for_feedback(self, request: Request, settings: Settings) -> tuple[Condensation, Checkpoint]:
        self._require_viscous_damping()
        if not self.model.structure.needs_modes:
            return super().for_feedback(request, settings)
        supports = Supports(self.model, request.weight_matrices(self.model))
        order = Order(max(_PLANT_MODES, self.modes_a_place * request.places_at_first))
        modes = projected(supports, order, settings, _all_hsvs)
        return supports.condensed(modes.step if modes else None), Checkpoint(None, self.model.comm)

    def _is_damped(self) -> bool:
        structure = self.model.structure
        return bool(
            structure.damping_ratio or structure.shift or self.model.comm.any(structure.D.matrix.count_nonzero())
        )

    def _require_viscous_damping(self) -> None:
        """A loss factor in K damps the positive frequencies, and makes the negative ones grow."""
        structure, K = self.model.structure, self.model.structure.K
        if not K.is_complex or K.is_hermitian:
            return
        diagonal = K.matrix.diagonal(K.rows.start)
        loss = K.comm.sum(diagonal.imag.sum()) / (K.comm.sum(abs(diagonal.real).sum()) or 1)
        remedy = f"give the real part of K, with half the loss factor as `damping_ratio={abs(loss) / 2:.3g}`."
        if structure.damping_ratio or not self._is_damped():
            raise InputError(
                f"K is complex, as with hysteretic damping, which has no causal model in time and no gramians; {remedy}"
            )
        assume(f"K is complex, and is taken as it is. If that is hysteretic damping, {remedy}", doubtful=True)

    def _balanced(self, order: Order, settings: Settings) -> ReducedPlant:
        self._require_viscous_damping()
        if not self._is_damped():
            raise InputError(
                "the structure has no damping, so its eigenvalues are on the imaginary axis, and the gramians do not "
                "exist. Give `damping_ratio=Z`, `rayleigh=(ALPHA, BETA)` or a matrix D, or use `System.shifted`."
            )
        supports = Supports(self.model)
        modes = projected(supports, order, settings, _all_hsvs)
        if settings.band:
            known = np.empty(0) if modes is None else modes.frequencies
            warn_unless_resonant(settings.band, known, supports.statics, settings)
        if modes is None:
            plant = _methods.balance_model(supports.condensed(), order, settings, self._checkpoint(settings))
        else:
            plant = self._on_modes(supports.condensed(modes.step), modes, order, settings)
        return self._finished(plant, settings)


def _all_hsvs(small: Model, band: Band | None) -> Array:
    settings = Settings("dense", "scipy", band=band)
    with _methods.opened(Unchanged(small), settings) as system:
        solution, _ = _methods.solve(system, Order(1), settings, Checkpoint(None, small.comm), "dense")
    return solution.gramians.hsv
