"""Closed-loop placement from end to end. Everything here is collective."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrbal._base import ConvergenceError, InputError, concerning, log
from lrbal._control.full_loop import is_stabilised
from lrbal._control.improvement import Improvement, Proposal
from lrbal._control.operating_point import Least, OperatingPoint
from lrbal._control.performance import Performance
from lrbal._control.problem import Problem
from lrbal._control.verdict import relative_error
from lrbal._pair import Pair, each_side
from lrbal._parallel import machine
from lrbal._selection import start
from lrbal._selection.allowed import Allowed
from lrbal._selection.operating_points import with_common_catalogues
from lrbal._selection.places import KINDS, Choice, Placed
from lrbal._selection.request import Request
from lrbal._selection.turns import Turns
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source

_WORTH_THREADS = 300  # states of a dense plant; BLAS's threads slow the work on smaller ones
_WORTH_LEAVING = 0.8  # of the pivots' H2: what other places must go below, with both kinds and no `refine`
_SURELY = 1.2  # a ratio of the reduced plant's H2² that its errors cannot explain
_SURELY_BETTER = 2  # the same for a search, which seeks those errors out
_UNSTABLE = 1e4  # stands for log H2² after a failure that leaves the loop unstable, so that those can be counted


@contextmanager
def closed_loop(
    sources: list[Source], request: Request, orders: list[Order], settings: Settings
) -> Iterator["ClosedLoop"]:
    """A lone model stays open, since the verdict needs it. Several take turns."""
    if settings.band:
        raise InputError("LQG control weighs all frequencies; leave out `band` or `closed_loop`.")
    request, points = replace(request, separate=request.separate and all(request.counts)), []
    for number, (source, order) in enumerate(zip(sources, orders)):
        with concerning(number, len(sources)):
            points.append(OperatingPoint(source, request, order, settings.for_source(number, len(sources))))
    threaded = settings.method == "dense" and points[0].model.states.size > _WORTH_THREADS
    with nullcontext() if threaded else machine.one_thread(), Turns([point.opened for point in points]) as turns:
        yield ClosedLoop(points, turns, request)


@dataclass(frozen=True)
class Found:
    """The places, as each full plant has judged them. Without a performance they cannot stabilise it."""

    proposal: Proposal
    performances: list[Performance | None] | None  # None leaves that to the verdict
    least: list[Least] | None = None
    h2_of_pivots: float | None = None  # if those were given up for much better places

    @property
    def h2(self) -> float:
        return max(np.inf if own is None else own.h2 for own in self.performances or ())

    @property
    def objective(self) -> float:
        """For one plant."""
        own = self.performances[0] if self.performances else None
        if own is None or own.h2 == np.inf:
            return np.inf
        unstable = np.count_nonzero(own.failure == np.inf)
        return (
            2 * np.log((own.h2 if unstable else own.worst_h2) or 1e-300) + _UNSTABLE * unstable + self.proposal.price()
        )


class ClosedLoop:
    """The aim is H2. The search proposes the pivots and an alternative, and the full model decides."""

    def __init__(self, points: list[OperatingPoint], turns: Turns[Problem], request: Request) -> None:
        self._points, self._turns, self._request, self._is_alone = points, turns, request, len(points) == 1
        self._designs = turns.each(lambda number, problem: points[number].design(problem, self._is_alone))
        readings = [point.plant.readings(request.candidates) for point in points]
        self._candidates = with_common_catalogues(readings, request.counts)

    def search(self) -> Found:
        """Only once: it lets go of the designs, whose modes and rows are as large as those of the verdict's plant."""
        request = self._request
        if request.target_error:
            return self._fewest_sensors(request.target_error)
        proposals = self._proposals(request)
        del self._designs
        return self._decided(*proposals)

    def _proposals(self, request: Request) -> tuple[Proposal, Proposal, list[Least] | None]:
        """The pivots, the search's places, and with one kind of place how low H2 could go on each plant."""
        on_each = [request.choose(Pair(*own), Pair(_by_pivoting, _by_pivoting)) for own in zip(*self._candidates)]
        searches = request.given is None and not request.only_pivots
        has_bound = not all(request.counts) and request.controller is None
        if not searches and not has_bound and (self._is_alone or request.given is not None):
            return Proposal(on_each[0]), Proposal(on_each[0]), None
        problem = self._turns.each(lambda _, problem: problem)[0] if self._is_alone else None
        improvement = Improvement(problem, self._designs, on_each, request)
        pivots = improvement.pivots()
        found = pivots if not searches else improvement.thorough() if request.refine else improvement.quick()
        for side, choice in enumerate(found.choices if searches or request.only_pivots else ()):
            choice.allowed.require_complete(choice.picks, request.counts[side], request.fewest(bool(side)))
        least = [improvement.least_possible(found, number) for number in range(len(on_each))] if has_bound else None
        return pivots, found, least

    def _decided(self, pivots: Proposal, searched: Proposal, least: list[Least] | None) -> Found:
        """The search ran on a reduced plant, so the full one has the last word. Several would need a turn more."""
        request = self._request
        if not self._is_alone:
            return Found(searched, self._performances(searched) if request.target_error else None, least)
        # With one kind of place the pivots are the open loop's, which only start the search.
        pivots_stand = all(request.counts) and not request.refine and request.suits_pivots
        needed = _WORTH_LEAVING**-2 if pivots_stand else 1
        tried = [searched, pivots]
        if searched.is_like(pivots):
            tried = [pivots]
        elif pivots_stand and searched.gain * _SURELY < needed:
            tried = [pivots, searched]
        results, failure = [], None
        for proposal in tried:
            try:
                results.append(Found(proposal, self._performances(proposal), least))
            except ConvergenceError as error:
                results.append(Found(proposal, [None]))
                failure = error
            is_sure = proposal is pivots or (not pivots_stand and searched.gain > _SURELY_BETTER)
            if is_sure and results[-1].objective < np.inf:
                break
        best = min(
            reversed(results), key=lambda found: found.objective + np.log(needed) * (found.proposal is not pivots)
        )
        if failure and best.performances == [None]:
            raise failure
        if pivots_stand and best.proposal is not pivots and best.performances != [None]:
            best = replace(best, h2_of_pivots=next(found.h2 for found in results if found.proposal is pivots))
            log.info("the search has found far better places than the pivots, whose H2 is %.4g", best.h2_of_pivots)
        return best

    def _performances(self, proposal: Proposal) -> list[Performance | None]:
        return self._turns.each(lambda number, problem: self._points[number].performance(problem, proposal))

    def _fewest_sensors(self, target: float) -> Found:
        """Their number is doubled until the filter meets the target, and then bisected."""
        request = self._request
        allowed = Allowed(self._candidates.direct[0], request.rules.direct, KINDS.direct)
        most = min(request.counts.direct, allowed.open_count() + len(allowed.fixed))
        most = len(start.pivots(allowed, most, or_fewer=True))

        def with_so_many(count: int) -> tuple[Found, float]:
            found = self._decided(*self._proposals(replace(request, counts=Pair(count, 0))))
            # A stable plant needs no sensors to be stabilised, so each has a performance.
            return found, max(relative_error(own, allowed.units.layout.comm) for own in found.performances or () if own)

        count = max(len(allowed.fixed), request.fewest(False))
        too_few, (found, error) = count - 1, with_so_many(count)
        while error > target and count < most:
            too_few, count = count, min(2 * count, most)
            found, error = with_so_many(count)
        if error > target:
            request.report_missed(len(found.proposal.choices.direct.picks), error)
            return found
        while count - too_few > 1:
            middle = (too_few + count) // 2
            fewer, error = with_so_many(middle)
            too_few, count, found = (too_few, middle, fewer) if error <= target else (middle, count, found)
        return found

    def verdict(self, found: Found) -> list[Placed]:
        cases = self._turns.each(partial(self._placed, found))
        has_own_controllers = self._request.counts.adjoint and self._request.controller is None
        return self._with_other_plants(found.proposal, cases) if has_own_controllers and not self._is_alone else cases

    def worst(self, _found: Found, cases: list[Placed]) -> int:
        curves = [case.errors if self._request.target_error else case.loop and case.loop.h2_curve for case in cases]
        return int(np.argmax([np.inf if curve is None else np.asarray(curve)[-1] for curve in curves]))

    def _placed(self, found: Found, number: int, problem: Problem) -> Placed:
        point, chosen = self._points[number], found.proposal

        def on_this_plant(adjoint: bool) -> Choice:
            choice, readings = chosen.choices[adjoint], self._candidates[adjoint][number]
            return replace(choice, allowed=choice.allowed.reading(readings)) if number and choice.picks else choice

        own = point.performance(problem, chosen) if found.performances is None else found.performances[number]
        least = found.least[number] if found.least else None
        placed = point.verdict(problem, replace(chosen, choices=each_side(on_this_plant)), own, least)
        return replace(placed, loop=placed.loop and replace(placed.loop, h2_of_pivots=found.h2_of_pivots))

    def _with_other_plants(self, chosen: Proposal, cases: list[Placed]) -> list[Placed]:
        """With what each controller does to them. A plant is opened again only where its verdict leaves that open."""
        loops, comm = [case.loop for case in cases if case.loop], cases[0].plant.states.comm

        def at_once(plant: int, controller: int) -> bool | None:
            K, takes = loops[controller].controller, loops[plant].takes
            if K is None or loops[plant].controller is None or plant == controller:
                return K is not None and plant == controller
            return takes(K) if takes else None

        numbers = range(len(cases))
        table = comm.decide(lambda: [[at_once(plant, controller) for controller in numbers] for plant in numbers])

        def settle(plant: int, problem: Problem) -> None:
            for number, K in enumerate(loop.controller for loop in loops):
                if table[plant][number] is None and K is not None:
                    table[plant][number] = is_stabilised(problem, chosen.setup(), K)

        self._turns.each(settle, [plant for plant in numbers if None in table[plant]])
        return [
            replace(case, loop=replace(loop, stabilises_cases=[bool(row[number]) for row in table]))
            for number, (case, loop) in enumerate(zip(cases, loops))
        ]


def _by_pivoting(allowed: Allowed, count: int) -> Choice:
    picks = start.pivots(allowed, count)
    return Choice(allowed, picks, picks)
