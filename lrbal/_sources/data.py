"""The sources without matrices: runs, a stepper, samples, and an earlier result. Every method is collective."""

from collections.abc import Callable

import numpy as np

from lrbal._assumptions import assume
from lrbal._balancing import candidates
from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.reduced_plant import UNIT, ReducedPlant
from lrbal._base import InputError
from lrbal._model.geometry import Geometry
from lrbal._parallel.layout import Layout
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source, refuse_band


class Data(Source):
    def __init__(
        self,
        reduce: Callable[[Order, Settings], ReducedPlant],
        geometry: Geometry,
        inputs: int | None,
        is_complex: bool,
    ) -> None:
        """`inputs` is the number that were run, if no adjoint was. Samples have none."""
        self._reduce, self._geometry, self._inputs, self.is_complex = reduce, geometry, inputs, is_complex
        self.has_dynamics, self.has_adjoint, self.may_lack_modes = inputs != 0, inputs is None, inputs == 0

    def catalogue(self, among: str, adjoint: bool) -> Catalogue:
        if adjoint and self._inputs is not None:
            return Catalogue(Layout.even(self._inputs, self._geometry.states.comm))
        return candidates.of_data(self._geometry, None).catalogue

    def reduce(self, order: Order, settings: Settings) -> ReducedPlant:
        refuse_band(settings)
        if settings.method not in ("auto", "snapshots"):
            raise InputError(
                f"the {settings.method} method needs matrices, but these are snapshots; leave out `method`."
            )
        return self._reduce(order, settings)


class Earlier(Source):
    may_lack_modes = True

    def __init__(self, plant: ReducedPlant) -> None:
        self._plant, self.has_dynamics = plant, plant.model is not None
        self.modes_a_place = 2 if plant.origin.vibrations else 1
        self.has_adjoint, self.is_complex = (
            bool(plant.sides.adjoint.modes.shape[1]),
            np.iscomplexobj(plant.sides.direct.modes),
        )

    @property
    def most_modes(self) -> int:
        return max(self._plant.states.size, self._plant.rank)

    def catalogue(self, among: str, adjoint: bool) -> Catalogue:
        readings = self._plant.sides[adjoint].readings
        return readings.get(among, readings["states"]).catalogue

    def reduce(self, order: Order, settings: Settings) -> ReducedPlant:
        refuse_band(settings)
        plant, unstable = self._plant, len(self._plant.unstable)
        rank = unstable + order.stable(plant.hsv, unstable, plant.error_bound is not None)
        return plant.truncated(min(rank, plant.rank) if order.at_most_all else rank)

    def require_possible(self, request: Request) -> None:
        """A closed loop is designed for one set of candidates, and its result has no other."""
        super().require_possible(request)
        if any(request.own) and self._plant.covariance is None:
            raise InputError("a closed loop is designed for its own candidates; for others, give the system itself.")
        if (
            self._plant.origin.had_own
            and self._plant.covariance
            and not any(request.own)
            and request.candidates == "io"
        ):
            assume(
                "This result's places were among your own candidates, which it does not keep, so the new ones are "
                "among the source's. To have yours, give them again as `Candidates`.",
                doubtful=True,
            )
        if request.own.adjoint and UNIT not in self._plant.sides.adjoint.readings:
            raise InputError(
                "this result holds only what point forces do in its weights, and not other actuators; balance the "
                "source again."
            )
        if self._plant.covariance is not None or request.candidates != "states":
            return
        for readings, count in zip(self._plant.readings("states"), request.counts):
            if count and readings.layout.size != self._plant.states.size:
                raise InputError(
                    "this closed loop was not designed with the states as candidates; give the system itself, with "
                    "`closed_loop=True` and `candidates='states'`."
                )
