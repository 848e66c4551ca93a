"""Closed-loop placement from end to end. Everything here is collective."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from lrbal import _methods
from lrbal._balancing.candidates import Readings
from lrbal._base import ConvergenceError, InputError, warn
from lrbal._control.design import settled_design
from lrbal._control.discarded import discarded_cost, grows_with_the_grid
from lrbal._control.improvement import Improvement, Proposal
from lrbal._control.performance import Performance, performance
from lrbal._control.problem import SIZES, Problem
from lrbal._control.riccati import unstable_eigenvalues
from lrbal._model.lqg_weights import LQG
from lrbal._pair import Pair, each_side
from lrbal._parallel import machine
from lrbal._selection import start
from lrbal._selection.allowed import Allowed
from lrbal._selection.places import KINDS, Choice, Loop, Placed, Places
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source

_WORTH_THREADS = 300  # states of a dense plant; BLAS's threads slow the work on smaller ones
_MUCH_BETTER = 2  # in H2
_SURELY_BETTER = 2  # in the reduced plant's H2², whose errors are far smaller


@contextmanager
def closed_loop(source: Source, request: Request, lqg: LQG, order: Order, settings: Settings) -> Iterator["ClosedLoop"]:
    """The model stays open, since the verdict needs it."""
    if settings.band:
        raise InputError("LQG control weighs all frequencies; leave out `band` or `closed_loop`.")
    condensation, checkpoint = source.for_feedback(max(request.counts), settings)
    threaded = settings.method == "dense" and condensation.original.states.size > _WORTH_THREADS
    threads = nullcontext() if threaded else machine.one_thread()
    with checkpoint.catching_signals(), threads, _methods.opened(condensation, settings, True) as system:
        placed = request.counts.map(bool)
        problem = Problem(system, lqg, request.candidates, placed, settings, checkpoint)
        yield ClosedLoop(problem, replace(request, separate=request.separate and all(placed)), order)


class ClosedLoop:
    """The aim is H2. The search proposes the pivots and an alternative, and the full model decides."""

    def __init__(self, problem: Problem, request: Request, order: Order) -> None:
        self._problem, self._request = problem, request
        self._design = settled_design(problem, order)
        self.plant, self._unstable = self._design.balanced, problem.dynamics.unstable.eigenvalues
        if problem.dense:
            whole = self._design.reduction.plant
            self._unstable = problem.comm.decide(lambda: unstable_eigenvalues(whole.A, whole.dt))

    def search(self, candidates: Pair[Readings]) -> tuple[Proposal, Proposal]:
        """Only once: it lets go of the design, whose modes and rows are as large as those of the verdict's plant."""
        request, design = self._request, self._design
        del self._design
        pivots = Proposal(request.choose(candidates, Pair(_by_pivoting, _by_pivoting)))
        if request.given is not None:
            return pivots, pivots
        improvement = Improvement(self._problem, design, pivots.choices, request.separate)
        return pivots, improvement.thorough() if request.refine else improvement.quick()

    def verdict(self, proposals: tuple[Proposal, Proposal]) -> Placed:
        problem, request = self._problem, self._request
        # With one kind of place the pivots are the open loop's, which only start the scan.
        keeps_pivots = request.given is not None or (all(problem.placed) and not request.refine)
        chosen, result = (_pivots if keeps_pivots else _better_of)(problem, *proposals)
        loop = Loop(result.h2_curve, result.controller, _without_fine_scales(problem, result))
        if result.controller is None:
            warn(f"these {_kinds(request)} cannot stabilise the plant: an unstable mode is out of their reach.")

        def places(adjoint: bool) -> Places:
            found = chosen.choices[adjoint].places(self.plant.scales)
            if chosen.positions is None or not problem.placed[adjoint]:
                return found
            return replace(found, coords=chosen.positions[adjoint])

        return Placed(self.plant, self._unstable, each_side(places), request.candidates, loop)


def _by_pivoting(allowed: Allowed, count: int) -> Choice:
    picks = start.pivots(allowed, count)
    return Choice(allowed, picks, picks)


def _kinds(request: Request) -> str:
    return " and ".join(kind for kind, count in zip(KINDS, request.counts) if count)


def _better_of(problem: Problem, pivots: Proposal, refined: Proposal) -> tuple[Proposal, Performance]:
    """The search ran on a reduced plant, so the full one has the last word."""
    results, failure = [], None
    for proposal in (refined,) if refined.is_like(pivots) else (refined, pivots):
        try:
            results.append((proposal, performance(problem, proposal.setup())))
        except ConvergenceError as error:
            failure = error
        if results and results[0][1].h2 < np.inf and refined.gain > _SURELY_BETTER:
            break
    if failure and not any(result.h2 < np.inf for _, result in results):
        raise failure
    return min(reversed(results), key=lambda pair: 2 * np.log(pair[1].h2 or 1e-300) + pair[0].price())


def _pivots(problem: Problem, pivots: Proposal, scanned: Proposal) -> tuple[Proposal, Performance]:
    """With a warning if the scan has found much better places."""
    result = performance(problem, pivots.setup())
    hoped_for = 0.0
    if scanned.gain > 0 and result.h2 < np.inf:
        hoped_for = (result.h2**2 - result.discarded) / scanned.gain + result.discarded
    if scanned.gain > _MUCH_BETTER**2 and result.h2**2 > _MUCH_BETTER**2 * hoped_for:
        try:
            better = performance(problem, scanned.setup()).h2
        except ConvergenceError:
            better = np.inf
        if _MUCH_BETTER * better < result.h2:
            warn(
                f"the pivots give H2 = {result.h2:.4g}, but a quick scan found places with H2 = {better:.4g}; "
                "add `refine=True`."
            )
    return pivots, result


def _without_fine_scales(problem: Problem, result: Performance) -> float | None:
    """H2 less what disturbances outside the leading modes add, if that part grows with the grid."""
    if result.h2 == np.inf or not grows_with_the_grid(problem, result.h2**2):
        return None
    fine = discarded_cost(problem, problem.reduce(SIZES[0]), result.h2**2 - result.discarded)
    return float(np.sqrt(max(result.h2**2 - fine, 0)))
