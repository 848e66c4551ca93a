"""The chosen places of one kind, and the record behind a `Placement`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.state_space import StateSpace
from lrbal._balancing.vibrations import Seen
from lrbal._base import Array, InputError, warn
from lrbal._pair import Pair
from lrbal._selection.allowed import Allowed
from lrbal._selection.estimator import Estimator
from lrbal._selection.evidence import Evidence, assess
from lrbal._selection.naming import directions_at, labels_at
from lrbal._selection.units import Units

KINDS = Pair("sensors", "actuators")
LEAST_BOUND = 0.5  # of H2; a lower one says nothing


def require_available(kind: str, count: int, candidates: int, may_take_states: bool) -> None:
    if count > candidates:
        other = ", or choose among all states with `candidates='states'`" if may_take_states else ""
        raise InputError(
            f"{count} {kind} were asked for, but there are only {candidates} candidates. Ask for at most "
            f"{candidates}{other}."
        )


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
    directions: Array | None = None  # like "x" or "rz"

    @property
    def numbers(self) -> Array:
        """For each index, that of its place, from 1."""
        members = np.ones(len(self.indices), int) if self.members is None else self.members
        return np.repeat(np.arange(1, len(members) + 1), members)

    @classmethod
    def none(cls) -> "Places":
        return cls(np.empty(0, int))


@dataclass(frozen=True)
class Choice:
    """Of one kind of place. Every method is collective."""

    allowed: Allowed
    picks: list[int]
    pivots: list[int] | None = None  # those that the search started from, as their bounds may carry over

    @property
    def units(self) -> Units:
        return self.allowed.units

    def indices(self) -> Array:
        """The chosen candidates."""
        return self.units.members(self.picks)

    def ends(self) -> Array:
        return self.units.ends(self.picks)

    def places(self, scales: Array, for_the_modes: bool = True) -> Places:
        """`for_the_modes` says that they are meant to tell the modes apart."""
        if not self.picks:
            return Places.none()
        readings, indices = self.units.readings, self.indices()
        coords = readings.catalogue.coords
        coords = None if coords is None else readings.layout.fetch(coords, indices)
        evidence = assess(self.allowed, self.picks, scales, self.pivots)
        if for_the_modes and evidence.interpolation == np.inf:
            kind = self.allowed.kind
            warn(f"some of the {kind} add nothing to the others in these modes; use fewer, or other candidates.")
        modes = readings.layout.fetch(readings.modes, indices)
        members = self.units.present(self.picks).sum(axis=1)
        found = Places(indices, coords, labels_at(readings.catalogue, indices), modes, evidence, members=members)
        return replace(found, directions=directions_at(readings.catalogue, indices, found.labels, found.numbers))


@dataclass(frozen=True, eq=False)
class Explained:
    """What the sensors tell of the output."""

    estimator: Estimator
    one_more: float  # the share of its variance that the best further sensor would add
    with_noise: bool  # as the user gave it; otherwise they are exact, and the figures are rough
    bound: float | None = None  # on the error of as many sensors, with a noise level
    held_out: Array | None = None  # for samples: the errors to expect on new fields

    @cached_property
    def uncertainty(self) -> Array:
        """At this rank's states. For samples it is raised as much as their error is on new fields."""
        own = self.estimator.errors[-1]
        is_higher = self.with_noise and self.held_out is not None and self.held_out[-1] > own > 0
        return self.estimator.uncertainty() * (
            self.held_out[-1] / own if is_higher and self.held_out is not None else 1
        )


@dataclass(frozen=True, eq=False)
class Loop:
    h2_curve: Array  # with the first 1, 2, … places of each kind
    controller: StateSpace | None  # unless the loop is unstable
    h2_without_fine_scales: float | None = None  # if those add a part that grows with the grid
    h2_of_pivots: float | None = None  # if those were given up for much better places
    h2_full_order: float | None = None  # of the designed controller with all its states
    bound: float | None = None  # on H2, with one kind of place
    growth: float | None = None
    sensitivity_peak: float | None = None
    uncertainty: Array | None = None  # of a filter, at this rank's states
    output_rms: float | None = None  # of a stable plant, if a filter's error is asked for as a share of it
    # Whether another controller would stabilise this plant, as far as can be told without it. Not collective.
    takes: Callable[[StateSpace], bool | None] | None = None
    stabilises_cases: list[bool] | None = None  # whether the controller does, at each operating point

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
    failure: Array | None = None  # the figure without each sensor in turn
    vibrations: Seen | None = None
    cases: tuple["Placed", ...] = ()  # of which it is the worst

    def as_worst_of(self, cases: list["Placed"]) -> "Placed":
        """What holds for the worst of them is the highest bound, and the highest error or H2 after a failure."""

        def highest(parts: list[Loop | None] | list[Explained | None]) -> float | None:
            return max((part.bound for part in parts if part and part.bound is not None), default=None)

        loop, explained, failure = self.loop, self.explained, self.failure
        if loop:
            bound = highest([case.loop for case in cases])
            loop = replace(loop, bound=bound if bound and bound >= LEAST_BOUND * loop.h2 else None)
        if explained:
            explained = replace(explained, bound=highest([case.explained for case in cases]))
        if failure is not None and (loop or self.noisy_estimator):
            failure = np.max([np.asarray(case.failure) for case in cases], axis=0)
        return replace(self, loop=loop, explained=explained, failure=failure, cases=tuple(cases))

    @property
    def controller(self) -> StateSpace | None:
        return self.loop.controller if self.loop else None

    @property
    def noisy_estimator(self) -> Estimator | None:
        return self.explained.estimator if self.explained and self.explained.with_noise else None

    @property
    def errors(self) -> Array | None:
        """With a noise level: as shares of the output's RMS, with the first 1, 2, … sensors."""
        if self.loop:
            return None if self.loop.output_rms is None else self.loop.h2_curve / self.loop.output_rms
        return self.noisy_estimator.errors if self.noisy_estimator else None

    @property
    def uncertainty(self) -> Array | None:
        """Of an estimate with a noise level or of a filter, at this rank's states."""
        if self.loop:
            return self.loop.uncertainty
        return self.explained.uncertainty if self.explained and self.explained.with_noise else None
