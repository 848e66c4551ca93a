"""The sources without matrices: runs, a stepper, samples, and an earlier result. Every method is collective."""

from collections.abc import Callable

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._base import InputError
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source, refuse_band


class Data(Source):
    def __init__(self, reduce: Callable[[Order, Settings], ReducedPlant], has_dynamics: bool = True) -> None:
        self._reduce, self.has_dynamics, self.may_lack_modes = reduce, has_dynamics, not has_dynamics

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
        self.modes_a_place = 2 if plant.origin.vibrates else 1

    def reduce(self, order: Order, settings: Settings) -> ReducedPlant:
        refuse_band(settings)
        plant, unstable = self._plant, len(self._plant.unstable)
        rank = unstable + order.stable(plant.hsv, unstable, plant.error_bound is not None)
        return plant.truncated(min(rank, plant.rank) if order.at_most_all else rank)

    def require_possible(self, request: Request) -> None:
        """A closed loop is designed for one set of candidates, and its result has no other."""
        super().require_possible(request)
        if self._plant.covariance is not None or request.candidates != "states":
            return
        for readings, count in zip(self._plant.readings("states"), request.counts):
            if count and readings.layout.size != self._plant.states.size:
                raise InputError(
                    "this closed loop was not designed with the states as candidates; give the system itself, with "
                    "`closed_loop=True` and `candidates='states'`."
                )
