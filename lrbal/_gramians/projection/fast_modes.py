"""Leaving the fast modes of a fine grid out of the scouting, where they are sure to be strongly damped.

If the numerical range lies in a sector, Re z cos θ + |Im z| sin θ ≤ h, then beyond the radius (h + d) / sin θ every
mode decays at the rate d or faster, and the response is at most ‖B‖ ‖C‖ / d. Everything here is collective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._backends.operators import Diagonal, Sparse, scaled
from lrbal._base import EPS, Array
from lrbal._gramians.adi.step import Step
from lrbal._gramians.task import Task
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall

_ANGLE = np.pi / 8  # θ, which leaves room for diffusion with a complex coefficient
_ORDER = 4  # of the filter, whose pole is as many radii away
_SPACING = 8  # of the shifts that sample the fast modes' variance; they miss a tenth of it
_LOW_GUESS = 5  # a steady gain is about twice the HSV, which must be twice that of the fast modes
_LAST_SHARE = 0.1  # of that variance, in the mean over the states: what the last of them adds

# The least that the filter leaves of a mode which decays more slowly than d.
PASSED = float(abs(1 + (np.sin(_ANGLE) + 1j * np.cos(_ANGLE)) / _ORDER) ** -_ORDER)


class FastModes(NamedTuple):
    radius: float
    largest_hsv: float  # that they can have

    @classmethod
    def below(cls, task: Task, count: int, share: float) -> "FastModes | None":
        """Those below a `share` of a guess at the count-th HSV. None if row sums prove nothing, or there are few."""
        if (sector := _sector(task)) is None:
            return None
        h, gain = sector
        far = task.dynamics.spectrum.rate * np.sin(_ANGLE) / (_ORDER * _SPACING**2)
        if h > far or not (largest := share * _guessed_hsv(task, count, 2 * h)):
            return None
        reach = h + gain / (2 * largest)
        return cls(reach / np.sin(_ANGLE), largest) if reach < far else None

    def filtered(self, task: Task, noise: Pair[Array], sinks: Pair[Callable[[Array], None]]) -> None:
        """Take them out of the noise, in place. First a few steps of ADI give the sinks most of their variance."""
        dynamics, pole = task.dynamics, _ORDER * self.radius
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
            for _ in range(_ORDER):
                np.multiply(dynamics.E(at_pole.solve(R, adjoint)[0], adjoint), -pole, out=R)
        at_pole.factors.close()


def _sector(task: Task) -> tuple[float, float] | None:
    """h ≥ 0 by Gershgorin's theorem, and ‖B‖ ‖C‖, in the norm in which B and C are alike. It needs them diagonal."""
    dynamics = task.dynamics
    roots = [forcing.root for forcing in task.forcings if isinstance(forcing.root, Diagonal)]
    A, E, layout, comm = dynamics.model.A, dynamics.model.E, dynamics.layout, dynamics.comm
    if not (isinstance(A, Sparse) and isinstance(E, Sparse) and E.is_diagonal):
        return None
    if dynamics.discrete or dynamics.algebraic.index or len(roots) < 2:
        return None
    b, c = each_side(lambda side: dynamics.scaling.from_right_side(roots[side].row_sums()[:, None], side))
    e = E.matrix.diagonal(layout.start)[:, None]
    weights = c * abs(e) / b
    weighted = scaled(A, weights / e, None)
    assert isinstance(weighted, Sparse)
    mirrored = weighted.adjoint_rows()
    h = 0.0
    for turn in np.exp(1j * _ANGLE * np.array([1] if dynamics.is_real else [1, -1])):
        twice = turn * weighted.matrix + turn.conjugate() * mirrored
        diagonal, sums = twice.diagonal(layout.start).real, abs(twice).sum(axis=1)
        h = max(h, ((sums * (1 + 4 * EPS) + diagonal - abs(diagonal)) / weights[:, 0]).max(initial=0) / 2)
    return float(comm.max(h)), float(comm.max((b * c / abs(e)).max(initial=0.0)))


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
