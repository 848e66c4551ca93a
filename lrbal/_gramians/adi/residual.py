"""The factor R of a Lyapunov equation's residual R R*, which each ADI step shrinks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrbal._backends.factor import KRYLOV_TOLERANCE
from lrbal._base import Array
from lrbal._gramians.adi import shifts
from lrbal._gramians.adi.ritz import RecentIterates, Ritz
from lrbal._gramians.adi.step import Step
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import tall
from lrbal._tuning import Tuning

_NON_NORMALITY = 100  # by which the part along an eigenvector may exceed the whole


Sink = Callable[[Array], None]


@dataclass(frozen=True)
class Relaxation(Tuning):
    """The relative residuals of iterative solves, which get rougher as ADI's residual shrinks."""

    first: float = KRYLOV_TOLERANCE
    loosest: float = 1e-2


class Residual:
    """Its norm is to be brought below `goal`. `sink` receives the blocks of the gramian's factor. Collective.

    `goal_alone` holds if the witness is given up: only its own norm then shows that weakly driven modes are damped.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        R: Array,
        adjoint: bool,
        goal: float,
        sink: Sink | None = None,
        goal_alone: float = np.inf,
    ) -> None:
        self._dynamics, self._sink, self._goal_alone = dynamics, sink, goal_alone
        self.R, self.adjoint, self.goal = np.array(R, order="F"), adjoint, goal
        self.size = tall.norm(self.R, dynamics.comm)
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
        self.size = tall.norm(self.R, dynamics.comm)

    def advance(self, step: Step, solutions: list[Array], remember: bool) -> None:
        """Take the step whose solves for R are given, and `remember` them for Ritz values."""
        if remember:
            self._recent = self._recent or RecentIterates(self._dynamics, self.adjoint)
            self._recent.add(step.shifts, self.R, solutions)
        for block in step.advance(self.R, solutions, self.adjoint):
            if self._sink:
                self._sink(block)
        self.size = tall.norm(self.R, self._dynamics.comm)
        self._peak = max(self._peak, self.size)
        self.shifts.update(step.shifts)

    def most_along(self, found: Ritz) -> Array:
        """What the steps so far can have left along each Ritz vector. Its weight may be more, by leakage."""
        left = shifts.left_by(self.shifts, found.values, found.errors, self._dynamics.is_real)
        return _NON_NORMALITY * self._peak * left

    def ritz(self) -> Ritz | None:
        """Where in the spectrum it lies, once a step has been taken."""
        return None if self._recent is None else self._recent.ritz(self.R)
