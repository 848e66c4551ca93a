"""A proof that the fast modes of a fine grid are strongly damped, so that no noise needs to probe them.

If the numerical range lies in a sector, Re z cos θ + |Im z| sin θ ≤ h, then beyond the radius (h + d) / sin θ every
mode decays at the rate d or faster, and the response is at most ‖B‖ ‖C‖ / d. Everything here is collective.
"""

from dataclasses import dataclass

import numpy as np

from lrbal._backends.operators import Sparse, scaled
from lrbal._base import EPS, Array
from lrbal._gramians.adi.step import Step
from lrbal._model.dynamics import Dynamics
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall

_ANGLE = np.pi / 8  # θ, which leaves room for diffusion with a complex coefficient
_FAR = 256  # from the radius to the typical rate, at least; on a coarser grid the filter costs more than it saves
ORDER = 4  # of the filter, whose pole is as many radii away

# The least that the filter leaves of a mode which decays more slowly than d.
PASSED = float(abs(1 + (np.sin(_ANGLE) + 1j * np.cos(_ANGLE)) / ORDER) ** -ORDER)


def masses(dynamics: Dynamics) -> Array | None:
    """The diagonal of E as a column, in the user's units, if row sums can show a sector."""
    A, E = dynamics.model.A, dynamics.model.E
    if not (isinstance(A, Sparse) and isinstance(E, Sparse) and E.is_diagonal):
        return None
    if dynamics.discrete or dynamics.algebraic.index:
        return None
    return E.matrix.diagonal(dynamics.layout.start)[:, None]


def overhang(dynamics: Dynamics, e: Array, weights: Array) -> float:
    """h ≥ 0 by Gershgorin's theorem, for the `masses` e, in the norm that has those weights."""
    weighted = scaled(dynamics.model.A, weights / e, None)
    assert isinstance(weighted, Sparse)
    mirrored = weighted.adjoint_rows()
    h = 0.0
    for turn in np.exp(1j * _ANGLE * np.array([1] if dynamics.is_real else [1, -1])):
        twice = turn * weighted.matrix + turn.conjugate() * mirrored
        diagonal, sums = twice.diagonal(dynamics.layout.start).real, abs(twice).sum(axis=1)
        h = max(h, ((sums * (1 + 4 * EPS) + diagonal - abs(diagonal)) / weights[:, 0]).max(initial=0) / 2)
    return float(dynamics.comm.max(h))


def radius_for(dynamics: Dynamics, reach: float) -> float | None:
    """For h + d. None if too few modes lie beyond it."""
    radius = reach / np.sin(_ANGLE)
    return float(radius) if _FAR * radius < dynamics.spectrum.rate else None


def low_pass(at_pole: Step, R: Array, adjoint: bool) -> None:
    """Take the fast modes out of a right-hand side, in place."""
    (shift,) = at_pole.shifts
    for _ in range(ORDER):
        np.multiply(at_pole.dynamics.E(at_pole.solve(R, adjoint)[0], adjoint), shift, out=R)


@dataclass(frozen=True)
class BeyondPorts:
    """The modes that are faster than a few smooth inputs and outputs. ADI's residuals bound their HSVs."""

    radius: float
    decay: float
    units: Pair[Array]  # of the rows of B and of C*, in the norm of the sector

    @classmethod
    def of(cls, dynamics: Dynamics, ports: Pair[Array]) -> "BeyondPorts | None":
        """For the columns of B and of C*. None if row sums prove nothing, or there are few such modes."""
        if (e := masses(dynamics)) is None:
            return None
        decay = max(_rate_of(dynamics, ports[side], side) for side in SIDES)
        if not radius_for(dynamics, decay):
            return None
        own = dynamics.model.geometry.weights
        weights = own.row_sums()[:, None] if isinstance(own, Sparse) else abs(e)
        if not dynamics.comm.all(weights.all()):
            return None
        if not (radius := radius_for(dynamics, overhang(dynamics, e, weights) + decay)):
            return None
        units = Pair(np.sqrt(weights) / abs(e), 1 / np.sqrt(weights))
        units = each_side(lambda side: dynamics.scaling.from_right_side(units[side], side)[:, 0])
        return cls(radius, decay, units)

    def filter(self, dynamics: Dynamics, R: Array) -> None:
        at_pole = Step(dynamics, (-ORDER * self.radius,))
        low_pass(at_pole, R, False)
        at_pole.factors.close()

    def largest_hsv(self, dynamics: Dynamics, residuals: Pair[Array]) -> float:
        """That one of them can have if no shift has damped it, so that its B and C are still in the residuals."""
        b, c = each_side(lambda side: tall.norm_in_units(residuals[side], self.units[side], dynamics.comm))
        return b * c / (2 * self.decay)


def _rate_of(dynamics: Dynamics, R: Array, adjoint: bool) -> float:
    size = tall.norm(dynamics.E(R, adjoint), dynamics.comm)
    return tall.norm(dynamics.A(R, adjoint), dynamics.comm) / size if size else np.inf
