"""source → reduced plant → candidates → aim → search → verdict → result. Everything here is collective."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, TypeVar

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._base import concerning
from lrbal._control.closed_loop import closed_loop
from lrbal._pair import SIDES, each_side
from lrbal._selection.open_loop import AimFor, OpenLoop
from lrbal._selection.operating_points import in_common, require_alike
from lrbal._selection.places import KINDS, Placed
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source

Found = TypeVar("Found")


class Study(Protocol[Found]):
    """A reduced plant for each operating point, with the aim that places are chosen for."""

    def search(self) -> Found: ...
    def verdict(self, found: Found, /) -> list[Placed]: ...
    def worst(self, found: Found, cases: list[Placed], /) -> int: ...


def place(
    given: Source | Sequence[Source], request: Request, rank: int | None, settings: Settings, aim: AimFor | None = None
) -> Placed:
    """Several sources are operating points, and the result is the worst one's. `aim` takes the place of log det."""
    sources = [source.expecting(request) for source in ([given] if isinstance(given, Source) else given)]
    request = _checked(sources, request)
    orders = [_default_order(source, request) if rank is None else Order(rank) for source in sources]
    with _study(sources, request, orders, settings, aim) as study:
        found = study.search()
        cases = study.verdict(found)
        worst = cases[study.worst(found, cases) if len(cases) > 1 else 0]
    return worst if isinstance(given, Source) else worst.as_worst_of(cases)


def _checked(sources: list[Source], request: Request) -> Request:
    """Before any work."""
    for number, source in enumerate(sources):
        with concerning(number, len(sources)):
            source.require_possible(request)
    catalogues = [source.catalogues(request) for source in sources]
    for side in (side for side in SIDES if request.counts[side]):
        require_alike([own[side] for own in catalogues], f"candidates for {KINDS[side]}")
    common = each_side(lambda side: in_common([own[side] for own in catalogues[: None if request.counts[side] else 1]]))
    return request.checked(common)


def _study(
    sources: list[Source], request: Request, orders: list[Order], settings: Settings, aim: AimFor | None
) -> AbstractContextManager[Study[Any]]:
    if request.lqg:
        return closed_loop(sources, request, orders, settings)

    def reduced(number: int) -> ReducedPlant:
        with concerning(number, len(sources)):
            plant = sources[number].reduce(orders[number], settings.for_source(number, len(sources)))
            return plant.with_own(request.own) if any(request.own) else plant

    return nullcontext(OpenLoop(list(map(reduced, range(len(sources)))), request, aim))


def _default_order(source: Source, request: Request) -> Order:
    count = request.places_at_first
    only_a_limit = request.given is not None or request.is_noisy or any(rules.budget for rules in request.rules)
    only_a_limit |= any(request.own)  # B and C may have fewer modes than there are places
    if request.lqg:  # the modes are then the controller's
        return Order(count, at_least_unstable=True, at_most_all=only_a_limit)
    return Order(
        count * source.modes_a_place, at_least_unstable=True, at_most_all=only_a_limit or source.may_lack_modes
    )
