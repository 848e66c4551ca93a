"""The factor R of a Lyapunov equation's residual R R*, which each ADI step shrinks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrbal._backends.factor import KRYLOV_TOLERANCE
from lrbal._base import Array
from lrbal._gramians.adi.ritz import RecentIterates, Ritz
from lrbal._gramians.adi.step import Step
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import tall
from lrbal._tuning import Tuning

GOAL_ALONE = 1e-12  # relative, for a residual that has no witness beside it

Sink = Callable[[Array], None]


@dataclass(frozen=True)
class Relaxation(Tuning):
    """The relative residuals of iterative solves, which get rougher as ADI's residual shrinks."""

    first: float = KRYLOV_TOLERANCE
    loosest: float = 1e-2


class Residual:
    """Its norm is to be brought below `goal`. `sink` receives the blocks of the gramian's factor. Collective.

    `goal_alone` holds if the witness is given up: only its own norm then shows that weakly driven modes are damped.
    The norm is that of R with its rows times the `units`, if there are any.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        R: Array,
        adjoint: bool,
        goal: float,
        sink: Sink | None = None,
        goal_alone: float = np.inf,
        units: Array | None = None,
    ) -> None:
        self._dynamics, self._sink, self._goal_alone, self._units = dynamics, sink, goal_alone, units
        self.R, self.adjoint, self.goal = np.array(R, order="F"), adjoint, goal
        self.size = self._norm()
        self._recent: RecentIterates | None = None
        self._first = self._peak = self.size
        self.shifts: Counter[complex] = Counter()  # how often each has been applied

    @property
    def excess(self) -> float:
        """At most 1 once the goal is reached."""
        return self.size / self.goal if self.size else 0.0

    @property
    def growth(self) -> float:
        return self._peak / self._first if self._first else 0.0

    @property
    def is_small(self) -> bool:
        return self.excess <= 1

    @property
    def only_follows(self) -> bool:
        """Whether it has no goal, and so no say in the shifts."""
        return self.goal == np.inf

    def tolerance(self, slack: float) -> float:
        """For its next solve, if that is iterative: the share `slack` of the goal, or what keeps the gramian exact.

        A solve's error enters the Lyapunov equation times the residual (Kürschner and Freitag 2020).
        """
        shrunk = self.size / self._peak if self.size else 1
        relaxation = Relaxation.in_force()
        exact = relaxation.first / max(shrunk**2, relaxation.first)
        return min(max(exact, slack / max(self.excess, 1)), relaxation.loosest)

    def start_from(self, size: float) -> None:
        """Take it to have had that size at first, as without its unstable part. The goal is relative to that."""
        self.goal *= min(size / self._first, 1) if self._first and size else 1
        self._first = size

    def aim_lower(self, factor: float) -> None:
        """Set the goal to that share of the present size."""
        self.goal = self.size * factor

    def do_without_witness(self) -> None:
        self.goal = min(self.goal, self._goal_alone)

    def clean(self) -> None:
        """Remove what rounding has put outside the stable, finite modes, as no step does."""
        self.R = np.asfortranarray(self._dynamics.admissible(self.R, self.adjoint))

    def deflate(self, dynamics: Dynamics) -> None:
        """Go on without further unstable modes."""
        self._dynamics, self._recent = dynamics, None
        self.R = np.asfortranarray(dynamics.unstable.off_right_side(self.R, self.adjoint))
        self.size = self._norm()

    def advance(self, step: Step, solutions: list[Array], remember: bool) -> list[Array]:
        """Take the step whose solves for R are given, and `remember` them for Ritz values. Returns the new blocks."""
        if remember:
            self._recent = self._recent or RecentIterates(self._dynamics, self.adjoint, self._units)
            self._recent.add(step.shifts, self.R, solutions)
        blocks = step.advance(self.R, solutions, self.adjoint)
        self.size = self._norm()
        self._peak = max(self._peak, self.size)
        self.shifts.update(step.shifts)
        return blocks

    def hand_on(self, blocks: list[Array]) -> None:
        while self._sink and blocks:
            self._sink(blocks.pop(0))

    def _norm(self) -> float:
        comm = self._dynamics.comm
        return tall.norm(self.R, comm) if self._units is None else tall.norm_in_units(self.R, self._units, comm)

    def ritz(self) -> Ritz | None:
        """Where in the spectrum it lies, once a step has been taken."""
        return None if self._recent is None else self._recent.ritz(self.R)
