"""A structure as a source: through its mode shapes where those serve, and else as matrices. All is collective."""

from dataclasses import replace

from lrbal import _methods
from lrbal._balancing.reduced_plant import Port, ReducedPlant
from lrbal._base import Array, InputError
from lrbal._gramians.factors import Solution
from lrbal._model.condensation import Condensation
from lrbal._model.opened import Opened
from lrbal._model.record import Model
from lrbal._settings import Band, Order, Settings
from lrbal._sources.matrices import Matrices
from lrbal._storage.checkpoint import Checkpoint
from lrbal._structures.second_order import SecondOrder
from lrbal._structures.supports import Supported
from lrbal._structures.vibration import Projected, modal_method, projected

_PLANT_MODES = 32  # balanced ones that must have settled for a closed loop, where only the modes describe a structure


def system_source(model: Model) -> Matrices:
    return Vibrating(model) if isinstance(model, SecondOrder) else Matrices(model)


class Vibrating(Matrices):
    """On mode shapes it has no checkpoint: the small system is quick, and its basis is another on other ranks."""

    model: SecondOrder
    modes_a_place = 2  # a vibration is two balanced modes with one shape
    may_lack_modes = True

    def condensed(self) -> Condensation:
        return Supported(self.model, None)

    def method(self, system: Opened, settings: Settings) -> str:
        on_modes = modal_method(self.model, settings) if settings.method == "auto" else None
        return on_modes or super().method(system, settings)

    def for_feedback(self, places: int, settings: Settings) -> tuple[Condensation, Checkpoint]:
        order = Order(max(_PLANT_MODES, self.modes_a_place * places))
        modes = projected(self.model, order, settings, _all_hsvs) if self.model.structure.needs_modes else None
        if modes is None:
            return super().for_feedback(places, settings)
        return Supported(self.model, modes.step), Checkpoint(None, self.model.comm)

    def _balanced(self, order: Order, settings: Settings) -> ReducedPlant:
        structure = self.model.structure
        if not (structure.damping_ratio or structure.shift or self.model.comm.any(structure.D.matrix.count_nonzero())):
            raise InputError(
                "the structure has no damping, so its eigenvalues are on the imaginary axis, and the gramians do not "
                "exist. Give `damping_ratio=Z`, `rayleigh=(ALPHA, BETA)` or a matrix D, or use `System.shifted`."
            )
        modes = projected(self.model, order, settings, _all_hsvs)
        plant = super()._balanced(order, settings) if modes is None else self._on_modes(modes, order, settings)
        plant = replace(plant, origin=replace(plant.origin, vibrates=True))
        if settings.band and structure.measure == "acceleration" and not structure.shift:
            return self._with_rates_of_velocities(plant)
        return plant

    def _on_modes(self, modes: Projected, order: Order, settings: Settings) -> ReducedPlant:
        first = "dense" if settings.method == "auto" else settings.method
        with _methods.opened(Supported(self.model, modes.step), settings) as system:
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
    with _methods.opened(Condensation(small), settings) as system:
        solution, _ = _methods.solve(system, Order(1), settings, Checkpoint(None, small.comm), "dense")
    return solution.gramians.hsv
