"""What the user wants placed."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lrbal._backends import convert
from lrbal._backends.operators import Operator
from lrbal._balancing.candidates import Own, Readings
from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.reduced_plant import AMONG
from lrbal._balancing.state_space import StateSpace
from lrbal._base import InputError, require_choice, require_count, require_positive, warn
from lrbal._io.in_file import InFile
from lrbal._io.masks import Indices
from lrbal._model.lqg_weights import LQG, weight_of
from lrbal._model.record import Model
from lrbal._pair import SIDES, Pair
from lrbal._selection.allowed import Allowed
from lrbal._selection.constraints import Constraints, noise_levels
from lrbal._selection.naming import indices_of
from lrbal._selection.places import KINDS, Choice, require_available

Chooser = Callable[[Allowed, int], Choice]  # of so many places of one kind

FIRST_SENSORS = 8  # that are looked for, where a target error decides their number
MOST_SENSORS = 128  # and the most, unless the user says
WITHOUT_ADJOINT = "without adjoint runs, actuators can only be chosen among the {} inputs that were run"


@dataclass(frozen=True)
class Request:
    counts: Pair[int]
    candidates: str = "io"
    rules: Pair[Constraints] = Pair(Constraints(), Constraints())
    separate: bool = False
    refine: bool = False
    given: Pair[Indices] | None = None
    noise: ArrayLike | None = None
    target_error: float | None = None
    is_capped: bool = True  # whether the number of sensors is the user's, where it is only the most to take
    lqg: LQG | None = None  # for a closed loop
    sample_time: float | None = None
    controller: StateSpace | None = None  # to be judged, in place of a design
    only_pivots: bool = False
    own: Pair[Own | None] = Pair(None, None)  # the candidates, if those are the user's own
    failures: int = 0  # sensors that may be lost

    def __post_init__(self) -> None:
        if not any(self.own):
            require_choice("candidates", self.candidates, AMONG)
        if require_count("failures", self.failures, 0) > 1:
            raise InputError(f"failures is {self.failures}, but only the loss of one sensor is planned for; give 1.")
        if self.failures and self.counts.direct < 2:
            raise InputError(
                "`failures=1` plans for the loss of a sensor, so it takes at least 2 sensors; ask for more."
            )
        if self.failures and self.controller is not None:
            raise InputError("after a failure the controller is designed anew; leave out `controller` or `failures`.")
        if self.only_pivots and self.refine:
            raise InputError("`pivots=True` forbids the search that `refine=True` asks for; leave out one of them.")
        if self.sample_time is not None:
            require_positive("sample_time", self.sample_time)
            if not self.lqg:
                raise InputError("a sample time belongs to a filter or a controller; add `closed_loop=True`.")
        if self.lqg and self.noise is not None and self.lqg.V is not None:
            raise InputError("`noise` and `LQG(V=…)` both give the sensors' noise; leave out one of them.")
        if self.lqg and self.target_error is not None and self.counts.adjoint:
            raise InputError(
                "a target error is that of an estimate, so in closed loop it needs a Kalman filter; leave out "
                "`actuators`. For a controller, the result gives H2 with the first 1, 2, … places."
            )
        if self.is_noisy and not self.counts.direct:
            raise InputError("the noise belongs to sensors; ask for some, or leave out `noise` and `target_error`.")

    @property
    def is_noisy(self) -> bool:
        """Whether the sensors are judged by the error of their estimate."""
        return self.noise is not None or self.target_error is not None

    @property
    def suits_pivots(self) -> bool:
        """They know neither of a failure nor of prices."""
        return not self.failures and all(
            rules.budget is None or not count for rules, count in zip(self.rules, self.counts)
        )

    @property
    def places_at_first(self) -> int:
        """Of the kind that has more. With a target error the number of sensors is not known yet."""
        return max(
            min(self.counts.direct, FIRST_SENSORS) if self.target_error else self.counts.direct, self.counts.adjoint
        )

    def fewest(self, adjoint: bool) -> int:
        """Places of one kind that make sense."""
        return 1 if adjoint else 1 + self.failures

    def checked(self, catalogues: Pair[Catalogue]) -> "Request":
        """With no more places than a budget buys. It refuses before the work, and not after it. Collective."""
        if self.is_noisy:
            noise_levels(self.noise, catalogues.direct)
        counts = self.counts
        for adjoint in (side for side in SIDES if counts[side]):
            nothing = np.empty((catalogues[adjoint].layout.local, 0))
            allowed = self._allowed(Readings(catalogues[adjoint], nothing, nothing), adjoint)
            if self.given is None:
                counts = counts.replaced(adjoint, max(allowed.affordable_count(counts[adjoint]), self.fewest(adjoint)))
            else:
                self._given(allowed, adjoint)
        return replace(self, counts=counts)

    def report_missed(self, count: int, error: float) -> None:
        """That is only a warning if the user has set the most sensors."""
        message = f"{count} sensors leave an error of {error:.3g}, above the target of {self.target_error:g}"
        if self.rules.direct.budget is not None:
            message += ", within `budget`"
        if not self.is_capped:
            raise InputError(f"{message}. Raise the target, lower the noise, or give the most to take with `sensors`.")
        warn(f"{message}; allow more, lower the noise, or raise the target.")

    def weight_matrices(self, model: Model) -> Pair[Operator | None]:
        """W and Q of a closed loop, where they are no numbers. Collective."""

        def checked(name: str) -> Operator | None:
            value = weight_of(self.lqg, model.lqg, name)
            if isinstance(value, InFile):
                value = value.one_for_each(model.states, name)
            return None if isinstance(value, numbers.Real) else convert.weight(name, value, model.states)

        return Pair("W", "Q").map(checked)

    def period(self, dt: float | None) -> float | None:
        """Between the readings, if they sample a plant in continuous time. `dt` is the plant's step."""
        period = self.sample_time
        if self.controller is not None:
            if not _are_alike(self.controller.dt, dt or period or self.controller.dt):
                has = f"the time step {self.controller.dt:g}" if self.controller.dt else "no time step"
                raise InputError(
                    f"the controller has {has}, but the readings come every {dt or period:g}; give one for that step."
                )
            period = self.controller.dt
        if dt is not None and not _are_alike(period or dt, dt):
            raise InputError(
                f"the plant is in discrete time, and is read at each step of {dt:g}; leave out `sample_time`."
            )
        if dt is None and period is None and self.noise is not None:
            raise InputError(
                "what noisy readings are worth to a filter depends on how often they come; add the interval as "
                "`sample_time=DT`. Or give the noise's spectral density, which is its variance times that interval, "
                "as `LQG(V=…)`."
            )
        return None if dt or period is None else float(period)

    def choose(self, candidates: Pair[Readings], choosers: Pair[Chooser]) -> Pair[Choice]:
        """The actuators choose first. Collective."""
        if self.separate and candidates.direct.layout.size != candidates.adjoint.layout.size:
            raise InputError("sensors and actuators have different candidates here, so there is none to keep apart.")

        def choose(adjoint: bool, barred: ArrayLike) -> Choice:
            allowed, count = self._allowed(candidates[adjoint], adjoint).apart_from(barred), self.counts[adjoint]
            if self.given is not None:
                return Choice(allowed, self._given(allowed, adjoint))
            return choosers[adjoint](allowed, count) if count else Choice(allowed, [])

        fixed = indices_of("fixed", self.rules.direct.fixed, candidates.direct.catalogue) if self.separate else ()
        actuators = choose(True, fixed)
        return Pair(choose(False, actuators.indices() if self.separate else ()), actuators)

    def _allowed(self, readings: Readings, adjoint: bool) -> Allowed:
        count, kind = self.counts[adjoint], KINDS[adjoint]
        allowed = Allowed(readings, self.rules[adjoint] if count else Constraints(), kind, count)
        if self.given is None:
            if allowed.budget is None and (adjoint or self.target_error is None):
                require_available(kind, count, allowed.units.layout.size, self.candidates == "io")
            allowed.require_room(count, self.fewest(adjoint))
        return allowed

    def _given(self, allowed: Allowed, adjoint: bool) -> list[int]:
        assert self.given is not None
        indices = indices_of(KINDS[adjoint], self.given[adjoint], allowed.units.readings.catalogue)
        if len(set(indices)) < len(indices):
            raise InputError("give the indices of some sensors or actuators, each of them once.")
        picks = allowed.units.containing(indices)
        if 0 < len(picks) < self.fewest(adjoint):
            raise InputError("these sensors are one probe, so `failures=1` leaves none; give at least 2.")
        return picks


def _are_alike(step: float | None, other: float | None) -> bool:
    return math.isclose(step or 0, other or 0, rel_tol=1e-6)
