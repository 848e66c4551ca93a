"""Choosing the places of one kind, and the record of both kinds."""

import math
from dataclasses import dataclass

import numpy as np

from lrbal._balancing.candidates import Readings
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, InputError, warn
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._selection.constraints import Units
from lrbal._selection.estimator import Estimator
from lrbal._selection.evidence import Evidence, assess
from lrbal._selection.pivoting import greedy

KINDS = Pair("sensors", "actuators")

_DEAREST = 500  # a cost beyond the cheapest at which the weight is still above underflow
# Computed modes differ this much between rank counts. Closer scores count as tied, mirror images too.
_TIE = 1e-10
_LEAST_NOVELTY = 1e-6  # of a copy of a pick; where all are copies, the largest still wins


def require_available(kind: str, count: int, candidates: int) -> None:
    if count > candidates:
        raise InputError(
            f"{count} {kind} were asked for, but there are only {candidates} candidates. Ask for at most "
            f"{candidates}, or choose among all states with --candidates states."
        )


def require_room_for_fixed(units: Units, count: int, kind: str) -> None:
    if count < len(units.fixed):
        raise InputError(
            f"{len(units.fixed)} {kind} are fixed, but only {count} were asked for; the count includes them."
        )


def too_few_fit(kind: str, count: int, fitting: int) -> InputError:
    return InputError(
        f"{count} {kind} were asked for, but only {fitting} fit the constraints when the best are placed "
        "first. Ask for fewer, allow more candidates, or lower the minimum distance."
    )


def pivots(units: Units, count: int, kind: str) -> list[int]:
    """Of the modes, and once those are spanned, of the gramian's whole factor. Collective."""
    require_room_for_fixed(units, count, kind)
    weights = None
    if units.costs is not None:
        cheapest = units.layout.comm.min(units.costs[~units.closed].min(initial=np.inf))
        weights = np.exp(np.clip(cheapest - units.costs, -_DEAREST, 0))

    def further(X: Array, total: int, picks: list[int], weights: Array | None) -> list[int]:
        options = {"closed": units.closed, "weights": weights, "excluded_by": units.too_near, "tie": _TIE}
        return greedy(X, total, units.layout, width=units.width, fixed=picks, **options)  # type: ignore[arg-type]

    picks = list(units.fixed)
    for X in (units.modes, units.factor):
        spanning = min(math.ceil(X.shape[1] / units.width), count)
        if len(picks) < spanning:
            picks = further(X, spanning, picks, weights)
    while len(picks) < count:  # the determinant alone would now gain most from copies of the first places
        novelty = _novelty(units, picks)
        more = further(units.factor, len(picks) + 1, picks, novelty if weights is None else novelty * weights)
        if len(more) == len(picks):
            raise too_few_fit(kind, count, len(picks))
        picks = more
    return picks


def _novelty(units: Units, picks: list[int]) -> Array:
    """The square of what each unit's rows have beside those of the pick that is most like it, relatively."""
    size = units.width * units.factor.shape[1]
    rows = units.factor.reshape(units.layout.local, size)
    chosen = units.rows(units.factor, picks).reshape(len(picks), size)
    chosen = chosen / np.maximum(np.linalg.norm(chosen, axis=1, keepdims=True), 1e-300)
    squares = tall.row_squares(rows)
    shared = np.max(abs(rows @ chosen.conj().T), axis=1, initial=0) ** 2
    return np.maximum(squares - shared, _LEAST_NOVELTY * squares) / (units.layout.comm.max(squares.max(initial=0)) or 1)


@dataclass(frozen=True, eq=False)
class Places:
    """The sensors, or the actuators, of a placement."""

    indices: Array
    coords: Array | None = None
    labels: Array | None = None
    modes: Array | None = None  # their rows of the candidates' modes
    evidence: Evidence | None = None
    mean: Array | None = None  # of their readings, for samples
    interpolation_error: float | None = None  # of `reconstruct`, as a share of the state's RMS
    members: Array | None = None  # how many of the indices each place has; one, unless it is a probe

    @property
    def numbers(self) -> Array:
        """For each index, that of its place, from 1."""
        members = np.ones(len(self.indices), int) if self.members is None else self.members
        return np.repeat(np.arange(1, len(members) + 1), members)

    @classmethod
    def none(cls) -> "Places":
        return cls(np.empty(0, int))

    @classmethod
    def of(cls, units: Units, picks: list[int], scales: Array, pivots: list[int] | None, kind: str) -> "Places":
        """Collective."""
        found, indices = units.candidates, units.members(picks)
        coords = None if found.catalogue.coords is None else found.layout.fetch(found.catalogue.coords, indices)
        evidence = assess(units, picks, scales, pivots)
        if evidence.interpolation == np.inf:
            warn(f"some of the {kind} add nothing to the others in these modes; use fewer, or other candidates.")
        modes = found.layout.fetch(found.modes, indices)
        members = units.present(picks).sum(axis=1)
        return cls(indices, coords, _labels(found, indices), modes, evidence, members=members)


def _labels(candidates: Readings, indices: Array) -> Array | None:
    if candidates.catalogue.labels is None:
        return None
    layout = candidates.layout
    here = {i: candidates.catalogue.labels[i - layout.start] for i in indices if layout.start <= i < layout.stop}
    known = {i: label for part in layout.comm.allgather(here) for i, label in part.items()}
    return np.array([known[i] for i in indices])


@dataclass(frozen=True, eq=False)
class Explained:
    """What the sensors tell of the output."""

    estimator: Estimator
    one_more: float  # the share of its variance that the best further sensor would add
    with_noise: bool  # as the user gave it; otherwise they are exact, and the figures are rough


@dataclass(frozen=True, eq=False)
class Loop:
    h2_curve: Array  # with the first 1, 2, … places of each kind
    controller: StateSpace | None
    h2_without_fine_scales: float | None  # if those add a part that grows with the grid

    @property
    def h2(self) -> float:
        return float(self.h2_curve[-1])


@dataclass(frozen=True, eq=False)
class Placed:
    """The record behind a `Placement`, which describes the fields."""

    plant: ReducedPlant
    unstable: Array
    places: Pair[Places]
    candidates: str
    loop: Loop | None = None
    explained: Explained | None = None

    @property
    def controller(self) -> StateSpace | None:
        return self.loop.controller if self.loop else None

    @property
    def noisy_estimator(self) -> Estimator | None:
        return self.explained.estimator if self.explained and self.explained.with_noise else None
