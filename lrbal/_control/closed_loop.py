"""Closed-loop placement from end to end. Everything here is collective."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from lrbal import _methods
from lrbal._balancing.candidates import Readings
from lrbal._balancing.state_space import StateSpace
from lrbal._base import ConvergenceError, InputError, log, warn
from lrbal._control.design import settled_design
from lrbal._control.improvement import Improvement, Proposal
from lrbal._control.performance import Performance, performance
from lrbal._control.problem import Problem
from lrbal._control.riccati import unstable_eigenvalues
from lrbal._control.verdict import designed_loop, given_loop, relative_error
from lrbal._model.record import Model
from lrbal._pair import Pair, each_side
from lrbal._parallel import machine
from lrbal._selection import start
from lrbal._selection.allowed import Allowed
from lrbal._selection.places import KINDS, Choice, Loop, Placed, Places
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source

Least = tuple[float, float]  # H2² on the search's plant: the least possible, and that of the chosen places

_WORTH_THREADS = 300  # states of a dense plant; BLAS's threads slow the work on smaller ones
_WORTH_LEAVING = 0.8  # of the pivots' H2: what other places must go below, with both kinds and no `refine`
_SURELY = 1.2  # a ratio of the reduced plant's H2² that its errors cannot explain
_SURELY_BETTER = 2  # the same for a search, which seeks those errors out
_BOUND_MARGIN, _RICCATI_ERROR = 0.01, 1e-5  # of H2², for the errors of a truncation and of its solution
_LEAST_BOUND = 0.5  # of H2; a lower one says nothing


@contextmanager
def closed_loop(source: Source, request: Request, order: Order, settings: Settings) -> Iterator["ClosedLoop"]:
    """The model stays open, since the verdict needs it."""
    if settings.band:
        raise InputError("LQG control weighs all frequencies; leave out `band` or `closed_loop`.")
    condensation, checkpoint = source.for_feedback(request, settings)
    request.period(condensation.original.dt)  # which refuses before the work
    if request.controller is not None and all(rules.groups is None for rules in request.rules):
        _require_fit(request.controller, request.counts, condensation.original)
    threaded = settings.method == "dense" and condensation.original.states.size > _WORTH_THREADS
    threads = nullcontext() if threaded else machine.one_thread()
    with checkpoint.catching_signals(), threads, _methods.opened(condensation, settings, True) as system:
        request = replace(request, separate=request.separate and all(request.counts))
        yield ClosedLoop(Problem(system, request, settings, checkpoint), request, order)


@dataclass(frozen=True)
class Found:
    """The places, as the full plant has judged them. Without a performance they cannot stabilise it."""

    proposal: Proposal
    performance: Performance | None
    h2_of_pivots: float | None = None  # if those were given up for much better places
    least: Least | None = None

    @property
    def objective(self) -> float:
        h2 = np.inf if self.performance is None else self.performance.h2
        return 2 * np.log(h2 or 1e-300) + self.proposal.price()


class ClosedLoop:
    """The aim is H2. The search proposes the pivots and an alternative, and the full model decides."""

    def __init__(self, problem: Problem, request: Request, order: Order) -> None:
        self._problem, self._request = problem, request
        self._design = settled_design(problem, order)
        self.plant, self._unstable = self._design.balanced, problem.dynamics.unstable.eigenvalues
        small = self._design.reduction.plant
        if problem.dense:
            self._unstable = problem.comm.decide(lambda: unstable_eigenvalues(small.A, small.dt))
        if request.target_error and not problem.comm.decide(small.decays):
            raise InputError(
                "a target error is a share of the output's RMS, which is infinite, as the plant is not stable. Give "
                "the number of `sensors` instead; the result has the error with the first 1, 2, … of them."
            )

    def search(self, candidates: Pair[Readings]) -> Found:
        """Only once: it lets go of the design, whose modes and rows are as large as those of the verdict's plant."""
        request = self._request
        if request.target_error:
            return self._fewest_sensors(candidates, request.target_error)
        proposals = self._proposals(candidates, request)
        del self._design
        return self._decided(*proposals)

    def _proposals(self, candidates: Pair[Readings], request: Request) -> tuple[Proposal, Proposal, Least | None]:
        """The pivots, the search's places, and with one kind of place how low H2 could go."""
        pivots = Proposal(request.choose(candidates, Pair(_by_pivoting, _by_pivoting)))
        searches = request.given is None and not request.only_pivots
        has_bound = not all(self._problem.placed) and request.controller is None
        if not searches and not has_bound:
            return pivots, pivots, None
        improvement = Improvement(self._problem, self._design, pivots.choices, request.separate)
        found = pivots if not searches else improvement.thorough() if request.refine else improvement.quick()
        return pivots, found, improvement.least_possible(found) if has_bound else None

    def _decided(self, pivots: Proposal, searched: Proposal, least: Least | None) -> Found:
        """The search ran on a reduced plant, so the full one has the last word."""
        # With one kind of place the pivots are the open loop's, which only start the search.
        pivots_stand = all(self._problem.placed) and not self._request.refine
        needed = _WORTH_LEAVING**-2 if pivots_stand else 1
        tried = [searched, pivots]
        if searched.is_like(pivots):
            tried = [pivots]
        elif pivots_stand and searched.gain * _SURELY < needed:
            tried = [pivots, searched]
        results, failure = [], None
        for proposal in tried:
            try:
                results.append(Found(proposal, self._performance(proposal), least=least))
            except ConvergenceError as error:
                results.append(Found(proposal, None))
                failure = error
            is_sure = proposal is pivots or (not pivots_stand and searched.gain > _SURELY_BETTER)
            if is_sure and results[-1].objective < np.inf:
                break
        best = min(
            reversed(results), key=lambda found: found.objective + np.log(needed) * (found.proposal is not pivots)
        )
        if failure and best.performance is None:
            raise failure
        if pivots_stand and best.proposal is not pivots and best.performance is not None:
            beaten = next(found.performance for found in results if found.proposal is pivots)
            best = replace(best, h2_of_pivots=np.inf if beaten is None else beaten.h2)
            log.info("the search has found far better places than the pivots, whose H2 is %.4g", best.h2_of_pivots)
        return best

    def _performance(self, proposal: Proposal) -> Performance | None:
        given, setup = self._request.controller, proposal.setup()
        if given is not None:
            _require_fit(given, setup.indices.map(len), self._problem.system.condensation.original)
        return performance(self._problem, setup, given)

    def _fewest_sensors(self, candidates: Pair[Readings], target: float) -> Found:
        """Their number is doubled until the filter meets the target, and then bisected."""
        request = self._request
        allowed = Allowed(candidates.direct, request.rules.direct, KINDS.direct)
        most = min(request.counts.direct, allowed.open_count() + len(allowed.fixed))
        most = len(start.pivots(allowed, most, or_fewer=True))

        def with_so_many(count: int) -> tuple[Found, float]:
            found = self._decided(*self._proposals(candidates, replace(request, counts=Pair(count, 0))))
            assert found.performance is not None  # a stable plant needs no sensors to be stabilised
            return found, relative_error(self._problem, found.performance)

        count = max(len(allowed.fixed), 1)
        too_few, (found, error) = count - 1, with_so_many(count)
        while error > target and count < most:
            too_few, count = count, min(2 * count, most)
            found, error = with_so_many(count)
        if error > target:
            request.report_missed(count, error)
            return found
        while count - too_few > 1:
            middle = (too_few + count) // 2
            fewer, error = with_so_many(middle)
            too_few, count, found = (too_few, middle, fewer) if error <= target else (middle, count, found)
        return found

    def verdict(self, found: Found) -> Placed:
        problem, request, chosen = self._problem, self._request, found.proposal
        if found.performance is None:
            warn(f"these {_kinds(request)} cannot stabilise the plant: an unstable mode is out of their reach.")
            loop = Loop(np.full(max(len(choice.picks) for choice in chosen.choices), np.inf), None)
        elif request.controller is not None:
            loop = given_loop(problem, found.performance, request.controller)
        else:
            loop, best = designed_loop(problem, found.performance, request.target_error)
            loop = replace(loop, h2_of_pivots=found.h2_of_pivots, bound=_bound(problem, best, found.least, loop.h2))

        def places(adjoint: bool) -> Places:
            found = chosen.choices[adjoint].places(self.plant.scales, for_the_modes=False)
            if chosen.positions is None or not problem.placed[adjoint]:
                return found
            return replace(found, coords=chosen.positions[adjoint])

        loop = loop if request.is_noisy else replace(loop, output_rms=None)
        return Placed(self.plant, self._unstable, each_side(places), request.candidates, loop)


def _by_pivoting(allowed: Allowed, count: int) -> Choice:
    picks = start.pivots(allowed, count)
    return Choice(allowed, picks, picks)


def _kinds(request: Request) -> str:
    return " and ".join(kind for kind, count in zip(KINDS, request.counts) if count)


def _bound(problem: Problem, best: Performance, least: Least | None, h2: float) -> float | None:
    if least is None:
        return None
    squared, of_these = least
    if not problem.dense:  # what the search's plant lacks is taken to be the same for all places
        squared += (1 - _BOUND_MARGIN) * best.h2**2 - max(of_these, squared)
    squared = (1 - _RICCATI_ERROR) * min(squared, best.h2**2)
    return float(np.sqrt(squared)) if squared >= (_LEAST_BOUND * h2) ** 2 else None


def _require_fit(K: StateSpace, counts: Pair[int], model: Model) -> None:
    """Where one kind of place is missing, the plant's state takes its place."""
    readings, inputs = (count or model.states.size for count in counts)
    if K.D.shape != (inputs, readings):
        raise InputError(
            f"the controller takes {K.D.shape[1]} values and gives {K.D.shape[0]}, but with {counts.direct} "
            f"sensors and {counts.adjoint} actuators it must take {readings} and give {inputs}; give the places that "
            "it was made for."
        )
    if not counts.direct and K.A.size:
        raise InputError("without sensors the controller must be a gain on the state, with no states of its own.")
    if model.dtype.kind != "c" and any(np.iscomplexobj(M) for M in K):
        raise InputError("the controller is complex, but the plant is real; give a real one.")
