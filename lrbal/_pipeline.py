"""source → reduced plant → candidates → aim → search → verdict → result. Everything here is collective."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, TypeVar

from lrbal._balancing.candidates import Readings
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._control.closed_loop import closed_loop
from lrbal._pair import Pair
from lrbal._selection.open_loop import AimFor, OpenLoop
from lrbal._selection.places import Placed
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source

Found = TypeVar("Found")


class Study(Protocol[Found]):
    """A reduced plant, with the aim that places are chosen for."""

    plant: ReducedPlant

    def search(self, candidates: Pair[Readings]) -> Found: ...
    def verdict(self, found: Found, /) -> Placed: ...


def place(source: Source, request: Request, rank: int | None, settings: Settings, aim: AimFor | None = None) -> Placed:
    """`aim` takes the place of log det."""
    order = _default_order(source, request) if rank is None else Order(rank)
    source.require_possible(request)
    with _study(source, request, order, settings, aim) as study:
        candidates = study.plant.readings(request.candidates)
        found = study.search(candidates)
        return study.verdict(found)


def _study(
    source: Source, request: Request, order: Order, settings: Settings, aim: AimFor | None
) -> AbstractContextManager[Study[Any]]:
    if request.lqg:
        return closed_loop(source, request, order, settings)
    return nullcontext(OpenLoop(source.reduce(order, settings), request, aim))


def _default_order(source: Source, request: Request) -> Order:
    count, only_a_limit = request.places_at_first, request.given is not None or request.is_noisy
    if request.lqg:  # the modes are then the controller's
        return Order(count, at_least_unstable=True, at_most_all=only_a_limit)
    return Order(
        count * source.modes_a_place, at_least_unstable=True, at_most_all=only_a_limit or source.may_lack_modes
    )
