"""Better places than the pivots, as far as the reduced plant can tell. Everything here is collective."""

from dataclasses import dataclass

import numpy as np

from lrbal._base import Array
from lrbal._control.descent import descend
from lrbal._control.design import Settled
from lrbal._control.h2 import Picks
from lrbal._control.problem import SIZES, Problem
from lrbal._control.scans import Scans
from lrbal._control.wiring import Setup
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._selection.places import Choice
from lrbal._selection.request import Request

_RESTARTS = 5  # of the descent, where there are several places of a kind


@dataclass(frozen=True)
class Proposal:
    """`positions` are the true ones, if they are off the grid. `gain` is the old H2² over the new one."""

    choices: Pair[Choice]
    positions: Pair[Array] | None = None
    gain: float = 1.0

    def is_like(self, other: "Proposal") -> bool:
        on_the_grid = self.positions is None and other.positions is None
        return on_the_grid and all(own.picks == theirs.picks for own, theirs in zip(self.choices, other.choices))

    def price(self) -> float:
        """The sum of the places' costs."""
        return sum(choice.allowed.price(choice.picks) for choice in self.choices)

    def setup(self) -> Setup:
        ends = self.choices.map(Choice.ends)
        return Setup(self.choices.map(Choice.indices), ends, self.positions)


class Improvement:
    """Gaussians may leave the grid only for the one plant of a `problem`."""

    def __init__(
        self, problem: Problem | None, designs: list[Settled], pivots: list[Pair[Choice]], request: Request
    ) -> None:
        self._problem, self._request, self._pivots = problem, request, pivots[0]
        self._reduction, self._scans = designs[0].reduction, Scans(designs, pivots, request)

    def pivots(self) -> Proposal:
        """The best of any plant's."""
        return Proposal(self._pivots if self._problem else self._choices(self._scans.pivots))

    def quick(self) -> Proposal:
        return self._on_the_grid(self._scans.quick())

    def thorough(self) -> Proposal:
        found = self._scans.finalists()
        problem = self._problem
        if problem is None or not self._moves_freely(problem):
            return self._on_the_grid(self._scans.polished(found))
        positions = self._descended(problem, [self._choices(picks) for picks in found])
        nearest = positions.map(lambda centres: [_nearest(problem, centre) for centre in centres])
        return Proposal(self._choices(nearest), positions, self._scans.gain_over_pivots(found[0]))

    def least_possible(self, proposal: Proposal, number: int) -> tuple[float, float]:
        return self._scans.least_possible(proposal.choices.map(lambda choice: choice.picks), number)

    def _on_the_grid(self, picks: Picks) -> Proposal:
        return Proposal(self._choices(picks), None, self._scans.gain_over_pivots(picks))

    def _choices(self, picks: Picks) -> Pair[Choice]:
        return each_side(lambda side: Choice(self._pivots[side].allowed, picks[side]))

    def _moves_freely(self, problem: Problem) -> bool:
        """Whether the places are Gaussians that are all alike, and may go anywhere."""
        comm, request = problem.comm, self._request
        uniform = all(comm.max(p.max(initial=0)) == comm.min(p.min(initial=np.inf)) for p in problem.prices)
        free = (
            all(choice.allowed.is_free() for choice in self._pivots) and not request.separate and not request.failures
        )
        return problem.gaussians is not None and uniform and free

    def _descended(self, problem: Problem, found: list[Pair[Choice]]) -> Pair[Array]:
        """At last on a plant that has the places among its inputs and outputs, where that is another."""
        gaussians = problem.gaussians
        assert gaussians is not None
        layout = problem.dynamics.layout
        starts = [choices.map(lambda choice: layout.fetch(gaussians.coords, choice.picks)) for choices in found]
        prices = Proposal(found[0]).setup().prices(problem)
        restarts = _RESTARTS if max(starts[0].map(len)) > 1 else 0
        positions = descend(gaussians, self._reduction, starts, prices, restarts)
        if self._reduction.exact:
            return positions

        def with_slopes(adjoint: bool) -> Array:
            at = positions[adjoint]
            return np.hstack([gaussians.columns(at, not adjoint), *gaussians.slopes(at, not adjoint)])

        size = max(self._reduction.plant.size, SIZES[1])
        return descend(gaussians, problem.reductions_including(each_side(with_slopes))(size), [positions], prices, 0)


def _nearest(problem: Problem, centre: Array) -> int:
    assert problem.gaussians is not None
    squares = tall.row_squares(problem.gaussians.coords - centre)
    start = problem.dynamics.layout.start
    here = (squares.min(), start + int(squares.argmin())) if len(squares) else (np.inf, 0)
    return min(problem.comm.allgather(here))[1]
