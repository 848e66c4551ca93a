"""A structure as a source: through its mode shapes where those serve, and else as matrices. All is collective."""

from dataclasses import replace

import numpy as np

from lrbal import _methods
from lrbal._assumptions import assume
from lrbal._backends.operators import Operator
from lrbal._balancing.reduced_plant import Port, ReducedPlant
from lrbal._base import Array, InputError
from lrbal._gramians.factors import Solution
from lrbal._model.condensation import Condensation, Unchanged
from lrbal._model.links import NO_WEIGHTS
from lrbal._model.record import Model
from lrbal._pair import Pair
from lrbal._selection.request import Request
from lrbal._settings import Band, Order, Settings
from lrbal._sources.matrices import Matrices, Outlook
from lrbal._storage.checkpoint import Checkpoint
from lrbal._structures.resonances import warn_unless_resonant
from lrbal._structures.second_order import SecondOrder
from lrbal._structures.supports import Supported, Supports
from lrbal._structures.vibration import Projected, modal_method, projected

_PLANT_MODES = 32  # balanced ones that must have settled for a closed loop, where only the modes describe a structure


def system_source(model: Model) -> Matrices:
    return Vibrating(model) if isinstance(model, SecondOrder) else Matrices(model)


class Vibrating(Matrices):
    """On mode shapes it has no checkpoint: the small system is quick, and its basis is another on other ranks."""

    model: SecondOrder
    modes_a_place = 2  # a vibration is two balanced modes with one shape
    may_lack_modes = True

    def condensed(self, lqg_weights: Pair[Operator | None] = NO_WEIGHTS) -> Condensation:
        return Supported(Supports(self.model, lqg_weights), None)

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
        return Supported(supports, None if modes is None else modes.step), Checkpoint(None, self.model.comm)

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
        structure = self.model.structure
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
            plant = _methods.balance_model(Supported(supports, None), order, settings, self._checkpoint(settings))
        else:
            plant = self._on_modes(Supported(supports, modes.step), modes, order, settings)
        plant = replace(plant, origin=replace(plant.origin, vibrates=True))
        if settings.band and structure.measure == "acceleration" and not structure.shift:
            return self._with_rates_of_velocities(plant)
        return plant

    def _on_modes(self, on_shapes: Supported, modes: Projected, order: Order, settings: Settings) -> ReducedPlant:
        first = "dense" if settings.method == "auto" else settings.method
        with _methods.opened(on_shapes, settings) as system:
            (dynamics, found), method = _methods.solve(
                system, order, settings, Checkpoint(None, self.model.comm), first
            )
            if modes.reliable is not None:
                found, method = replace(found, hsv=found.hsv[: modes.reliable], complete=False), "modal"
            return _methods.plant_from(system, Solution(dynamics, found), order, settings, method)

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


def _all_hsvs(small: Model, band: Band | None) -> Array:
    settings = Settings("dense", "scipy", band=band)
    with _methods.opened(Unchanged(small), settings) as system:
        solution, _ = _methods.solve(system, Order(1), settings, Checkpoint(None, small.comm), "dense")
    return solution.gramians.hsv
