"""Choosing the places of one kind, and the result for both."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbal._balancing.result import Balancing, StateSpace
from lrbal._base import Array, InputError, as_numbers, warn
from lrbal._selection.constraints import Units
from lrbal._selection.evidence import Evidence, assess
from lrbal._selection.pivoting import greedy

KINDS = ("sensors", "actuators")

# Computed modes differ this much between rank counts. Closer scores count as tied, mirror images too.
_TIE = 1e-10


def require_available(kind: str, count: int, candidates: int) -> None:
    if count > candidates:
        raise InputError(
            f"{count} {kind} were asked for, but there are only {candidates} candidates. Ask for at most "
            f"{candidates}, or choose among all states with --candidates states."
        )


def pivots(units: Units, count: int, kind: str) -> list[int]:
    """Collective."""
    if count < len(units.fixed):
        raise InputError(
            f"{len(units.fixed)} {kind} are fixed, but only {count} were asked for; the count includes them."
        )
    weights = None
    if units.costs is not None:
        cheapest = units.layout.comm.min(units.costs[~units.closed].min(initial=np.inf))
        weights = np.exp(np.clip(cheapest - units.costs, -500, 0))
    picks = greedy(
        units.modes,
        count,
        units.layout,
        width=units.width,
        fixed=units.fixed,
        closed=units.closed,
        weights=weights,
        excluded_by=units.too_near,
        tie=_TIE,
    )
    if len(picks) < count:
        raise InputError(
            f"{count} {kind} were asked for, but only {len(picks)} fit the constraints when the best are placed "
            "first. Ask for fewer, allow more candidates, or lower the minimum distance."
        )
    return picks


@dataclass(frozen=True, eq=False)
class Places:
    """The sensors, or the actuators, of a placement."""

    indices: Array
    coords: Array | None = None
    labels: Array | None = None
    modes: Array | None = None  # their rows of the candidates' modes
    evidence: Evidence | None = None

    @classmethod
    def none(cls) -> "Places":
        return cls(np.empty(0, int))

    @classmethod
    def of(cls, units: Units, picks: list[int], scales: Array, pivots: list[int] | None, kind: str) -> "Places":
        """Collective."""
        found, indices = units.candidates, units.members(picks)
        labels = None
        if found.labels is not None:
            here = {
                i: found.labels[i - found.layout.start] for i in indices if found.layout.start <= i < found.layout.stop
            }
            known = {i: label for part in found.layout.comm.allgather(here) for i, label in part.items()}
            labels = np.array([known[i] for i in indices])
        coords = None if found.coords is None else found.layout.fetch(found.coords, indices)
        evidence = assess(units, picks, scales, pivots)
        if evidence.interpolation == np.inf:
            warn(f"some of the {kind} add nothing to the others in these modes; use fewer, or other candidates.")
        return cls(indices, coords, labels, found.layout.fetch(found.modes, indices), evidence)


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """Where the sensors and actuators go. `lrbal.place` and `lrbal.evaluate` make it.

    balancing: what the choice is based on. In closed loop it is the controller's.
    unstable: the unstable eigenvalues of the plant.
    h2: in closed loop, the H2 norm of the full system; infinite if it cannot be stabilised.
    controller: in closed loop, the LQG controller from the readings to the inputs, in the order of the places.
    """

    balancing: Balancing
    unstable: Array
    _places: tuple[Places, Places]
    _candidates: str
    h2: float | None = None
    controller: StateSpace | None = None

    @property
    def sensors(self) -> Array:
        """Zero-based global candidate indices, in the order chosen. A probe's members are adjacent."""
        return self._places[0].indices

    @property
    def actuators(self) -> Array:
        return self._places[1].indices

    @property
    def sensor_coords(self) -> Array | None:
        return self._places[0].coords

    @property
    def actuator_coords(self) -> Array | None:
        return self._places[1].coords

    @property
    def sensor_evidence(self) -> Evidence | None:
        return self._places[0].evidence

    @property
    def actuator_evidence(self) -> Evidence | None:
        return self._places[1].evidence

    def reconstruct(self, readings: Any, adjoint: bool = False) -> Array:
        """This rank's rows of the state Ψ (Ĉ Ψ)⁺ y, from one reading y or from columns of them.

        With `adjoint`, the adjoint state Φ (B̂* Φ)⁺ v from its values v = B̂* z at the actuators.
        """
        rows, modes = self._places[adjoint].modes, self.balancing._sides[adjoint].modes
        if self.balancing._closed_loop or rows is None or rows.shape[1] != modes.shape[1]:
            raise InputError(f"reconstruction needs an open-loop placement that has {KINDS[adjoint]} and their modes.")
        y = as_numbers("readings", readings)
        if y.ndim not in (1, 2) or len(y) != len(rows) or not np.isfinite(y).all():
            raise InputError(
                f"the readings have shape {y.shape}; give a finite row for each of the {len(rows)} places."
            )
        return modes @ np.linalg.lstsq(rows, y, rcond=None)[0]

    def __repr__(self) -> str:
        return f"<Placement: sensors {self.sensors.tolist()}, actuators {self.actuators.tolist()}>"
