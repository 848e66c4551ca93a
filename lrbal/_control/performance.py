"""The H2 norm of some places on the full plant, from a truncation that is large enough. Everything is collective."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, ConvergenceError, log
from lrbal._control import whole_state
from lrbal._control.discarded import discarded_cost
from lrbal._control.lqg import Design
from lrbal._control.problem import SIZES, Problem, Truncation
from lrbal._control.reach import reach_unstable_modes
from lrbal._control.riccati import NoSolution
from lrbal._control.small_loop import cost_of
from lrbal._control.wiring import Setup, Wired, Wiring
from lrbal._pair import Pair, each_side

_SETTLED = 0.01  # of H2², between a truncation and its `fewer_modes`
_PRECISE, _CHEAP_STATES = 3e-4, 2000  # what is aimed at instead, on a plant so small that more modes cost little


@dataclass(frozen=True)
class Performance:
    """Of the best controller for the places, or of a given one."""

    setup: Setup
    wired: Wired
    controller: StateSpace  # whitened
    cost: float  # its H2² on the truncation
    discarded: float  # what the disturbances outside that add
    size: int  # that the truncation was asked to have
    fewer_modes: int | None  # as in `Truncation`
    tolerance: float  # of H2², to which the truncation is good
    reduction: Truncation | None  # kept where the controller takes or gives the whole state
    failure: Array  # H2 of the best controller without each sensor in turn, if those may fail

    @property
    def h2(self) -> float:
        return float(np.sqrt(self.cost + self.discarded))

    @property
    def worst_h2(self) -> float:
        return float(self.failure.max(initial=self.h2))

    def error_of(self, K: StateSpace, cost: float) -> float:
        """How far a whitened controller's H2², which is `cost`, is from that with fewer modes. Not collective."""
        return _error(self.wired, K, cost, self.fewer_modes)

    def with_fewer_places(self) -> Array:
        """H2² with the first 1, 2, … places of each kind, short of all. Not collective."""
        ends, wired = self.setup.ends, self.wired

        def cost(count: int) -> float:
            rows = each_side(lambda side: wired.rows[side][: ends[side][:count].max(initial=0)])
            try:
                return Design.of(wired.plant, rows).cost()
            except NoSolution:
                return np.inf

        return np.array([cost(count) for count in range(1, max(ends.map(len)))]) + self.discarded


def performance(problem: Problem, setup: Setup, given: StateSpace | None = None, beyond: int = 0) -> Performance | None:
    """On a truncation of a size above `beyond`. None if no controller can stabilise the plant from these places."""
    wiring, comm = Wiring(problem, setup), problem.comm
    reduce = problem.reductions_including(whole_state.with_gain(problem, wiring.columns, given))
    if given is None and not reach_unstable_modes(problem, wiring.columns):
        return None
    failures = [kept if _reaches(problem, wiring, kept) else None for kept in setup.after_failure() if problem.failures]
    for size in (size for size in SIZES if size > beyond):
        reduction = reduce(size)
        wired, is_last = wiring.on(reduction), size == SIZES[-1] or reduction.plant.size < size or reduction.exact
        is_cheap = problem.dynamics.layout.size <= _CHEAP_STATES and size < SIZES[2] and not is_last
        on_modes, fewer = given and whole_state.on_modes(problem, reduction, given), reduction.fewer_modes
        K, cost, difference = comm.decide(lambda: _judged(wired, on_modes, fewer))
        without, errors = np.reshape(comm.in_turns(partial(_without, wired, fewer), failures), (-1, 2)).T
        if K is not None and failures:
            difference = max(difference, cost * errors.max())
        tolerance = _PRECISE if is_cheap else _SETTLED
        if K is not None and (difference <= tolerance * cost or (difference < np.inf and not is_cheap)):
            discarded = discarded_cost(problem, reduction, cost) if cost < np.inf else 0.0
            # Feedback may remove much of what few disturbances do outside the modes, as that is no fine noise.
            doubtful = discarded if problem.factored and not is_last else 0.0
            if comm.all(difference + doubtful <= tolerance * (cost + discarded)):
                kept = None if all(problem.placed) else reduction
                size = SIZES[-1] if is_last else size
                failure = np.sqrt(without + discarded)
                return Performance(setup, wired, K, cost, discarded, size, fewer, tolerance, kept, failure)
        if is_last:
            raise _too_weak() if K is None else unsettled(reduction.plant.size)
        log.info("the H2 norm has not settled with %d plant modes", reduction.plant.size)
    raise unsettled(beyond)


def _reaches(problem: Problem, wiring: Wiring, sensors: Array) -> bool:
    return reach_unstable_modes(problem, wiring.columns.replaced(False, wiring.columns.direct[:, sensors]))


def _without(wired: Wired, fewer: int | None, left: Array | None) -> tuple[float, float]:
    """H2² with the sensors that are left, and its relative error. None stands for some that miss an unstable mode."""
    K, cost, difference = (None, np.inf, 0.0) if left is None else _judged(wired.with_sensors(left), None, fewer)
    return cost, 0.0 if K is None else difference / (cost or 1)


def _judged(wired: Wired, given: StateSpace | None, fewer: int | None) -> tuple[StateSpace | None, float, float]:
    """The whitened controller, its H2², and how far that is from what it has with fewer modes."""
    if given is not None:
        K = wired.whitened(given)
        cost = cost_of(K, wired.plant, wired.rows)
    else:
        try:
            design = Design.of(wired.plant, wired.rows)
        except NoSolution:
            return None, np.inf, np.inf
        K, cost = design.controller(), design.cost()
    return K, cost, _error(wired, K, cost, fewer)


def _error(wired: Wired, K: StateSpace, cost: float, fewer: int | None) -> float:
    coarse = cost if fewer is None else _with_fewer_modes(wired, K, fewer)
    return 0.0 if coarse == cost else np.inf if cost == np.inf else abs(coarse - cost)


def _with_fewer_modes(wired: Wired, K: StateSpace, rank: int) -> float:
    coarse, placed = wired.truncated(rank), wired.rows.map(len)
    outputs, inputs = Pair(None if placed.adjoint else rank, None if placed.direct else rank)
    K = StateSpace(K.A, K.B[:, :inputs], K.C[:outputs], K.D[:outputs, :inputs], K.dt)
    return cost_of(K, coarse.plant, coarse.rows) + wired.plant.lost_by_truncating(rank)


def _too_weak() -> ConvergenceError:
    return ConvergenceError(
        "these places reach every unstable mode, but so weakly that their H2 norm is beyond double precision. "
        "Move them nearer to those modes, or use `refine=True`."
    )


def unsettled(size: int) -> ConvergenceError:
    return ConvergenceError(
        f"the closed loop has not settled with {size} plant modes: it depends on very fine scales. "
        "Raise the sensor noise V or the input cost R."
    )
