"""Leaving the fast modes of a fine grid out of the scouting, where a sector bounds their HSVs. All is collective."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._backends.operators import Diagonal
from lrbal._base import Array
from lrbal._gramians.adi.sector import ORDER, low_pass, masses, overhang, radius_for
from lrbal._gramians.adi.step import Step
from lrbal._gramians.task import Task
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall

_SPACING = 8  # of the shifts that sample the fast modes' variance; they miss a tenth of it
_LOW_GUESS = 5  # a steady gain is about twice the HSV, which must be twice that of the fast modes
_LAST_SHARE = 0.1  # of that variance, in the mean over the states: what the last of them adds


class FastModes(NamedTuple):
    radius: float
    largest_hsv: float  # that they can have

    @classmethod
    def below(cls, task: Task, count: int, share: float) -> "FastModes | None":
        """Those below a `share` of a guess at the count-th HSV. None if row sums prove nothing, or there are few."""
        if (sector := _sector(task)) is None:
            return None
        h, gain = sector
        if radius_for(task.dynamics, h) is None or not (largest := share * _guessed_hsv(task, count, 2 * h)):
            return None
        radius = radius_for(task.dynamics, h + gain / (2 * largest))
        return cls(radius, largest) if radius else None

    def filtered(self, task: Task, noise: Pair[Array], sinks: Pair[Callable[[Array], None]]) -> None:
        """Take them out of the noise, in place. First a few steps of ADI give the sinks most of their variance."""
        dynamics, pole = task.dynamics, ORDER * self.radius
        shift, variances, share = pole / _SPACING, np.zeros(dynamics.layout.local), 1.0
        at_pole = Step(dynamics, (-pole,))
        while share > _LAST_SHARE or shift <= pole:
            step = at_pole if shift == pole else Step(dynamics, (-shift,))
            for adjoint in reversed(SIDES):
                (block,) = step.advance(noise[adjoint], step.solve(noise[adjoint], adjoint), adjoint)
                sinks[adjoint](block)
            if step is not at_pole:
                step.factors.close()
            added = tall.row_squares(block)
            variances += added
            share = dynamics.comm.sum(np.sum(added / np.maximum(variances, 1e-300))) / dynamics.layout.size
            shift *= _SPACING
        for adjoint, R in zip(SIDES, noise):
            low_pass(at_pole, R, adjoint)
        at_pole.factors.close()


def _sector(task: Task) -> tuple[float, float] | None:
    """h, and ‖B‖ ‖C‖, in the norm in which B and C are alike. It needs them diagonal."""
    dynamics = task.dynamics
    roots = [forcing.root for forcing in task.forcings if isinstance(forcing.root, Diagonal)]
    if len(roots) < 2 or (e := masses(dynamics)) is None:
        return None
    b, c = each_side(lambda side: dynamics.scaling.from_right_side(roots[side].row_sums()[:, None], side))
    return overhang(dynamics, e, c * abs(e) / b), float(dynamics.comm.max((b * c / abs(e)).max(initial=0.0)))


def _guessed_hsv(task: Task, count: int, point: float) -> float:
    """From the response to noise at a point beyond the sector. It is meant to be too low."""
    dynamics, (forcing, cost) = task.dynamics, task.forcings
    try:
        factor = dynamics.factor(dynamics.safe_shift(-point))
        X = factor.solve(dynamics.admissible(forcing.noise(count + 2, 72, np.dtype(float))))
    except Singular:
        return 0.0
    factor.close()
    gram = cost.projected(X, dynamics.comm) / X.shape[1]
    return dynamics.comm.decide(lambda: float(np.sqrt(max(np.linalg.eigvalsh(gram)[-count], 0))) / _LOW_GUESS)
