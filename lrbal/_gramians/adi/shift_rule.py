"""Which shifts ADI takes next, and their factorisation. Everything here is collective."""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._backends.teams import can_split
from lrbal._base import EPS, Array
from lrbal._gramians.adi import shifts
from lrbal._gramians.adi.hunt import Hunt
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.adi.ritz import Ritz
from lrbal._gramians.adi.shifts import Plan, Shifts
from lrbal._gramians.adi.step import Step
from lrbal._gramians.adi.watch import Watch
from lrbal._gramians.task import SECONDS_AN_ENTRY, Effort, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import machine

_NEW_REGION = 0.5  # the separation from all earlier shifts at which one serves other modes
_CLEAN_EVERY = 4  # stalls; cleaning costs a solve if there are constraints
_ROUGH_STALLS = 7  # after which eigenvalues that the hunt has found serve as shifts
_RITZ_MARGIN = 3  # by which a weight may be too low
_SMALLEST_SHIFT = EPS**3  # of the typical rate; the solves would overflow below
_FIRST_REPEATS = 3  # steps that give the first Ritz values
_FIRST_SPREAD = 4  # between the typical rate, which is among the fast ones, and the first shift
_TRIES = 4  # of nearby shifts, where one cannot be factored
_SECONDS_A_PLAN = 4e-3  # for each residual, nominal: its Ritz values, and its part in the choice of shift


class ShiftRule:
    """Sweeps over a spectrum that is known to be real, and else shifts from the residuals' Ritz values."""

    def __init__(self, dynamics: Dynamics, effort: Effort, rate: float | None) -> None:
        self._dynamics, self._effort, self._rate = dynamics, effort, rate
        self._interval = dynamics.spectrum.interval
        self._step: Step | None = None
        self.used: list[complex] = []  # each was factored
        self.regions = 0  # of the spectrum, that have had a shift

    @property
    def sweeps(self) -> bool:
        return self._interval is not None

    def steps(self, steering: list[Residual], columns: int, watch: Watch, hunt: Hunt) -> Iterator[Step]:
        """The next few, for solves with so many columns. Each is factored when its turn comes."""
        if watch.stalls:
            self._interval = None  # it must have been wrong
        pencil = self._dynamics.pencil
        planning = _SECONDS_A_PLAN * len(steering) / (SECONDS_AN_ENTRY * pencil.layout.size)
        costs = shifts.Costs(pencil.cost, columns, planning, self._dynamics.is_real, can_split(pencil))
        if self._interval:
            plan = self._sweep(self._interval, steering, costs)
        else:
            plan = self._from_ritz_values(steering, costs, watch, hunt)
        for planned, repeats in plan:
            yield from itertools.repeat(self._factored(planned, hunt), repeats)

    def close(self) -> None:
        """Free the last factorisation."""
        step, self._step = self._step, None
        if step is not None:
            step.factors.close()
            if len(step.shifts) > 1:  # which were not on the shelf
                machine.release_memory()

    def _sweep(self, interval: tuple[float, float], steering: list[Residual], costs: shifts.Costs) -> Plan:
        needed = np.log(max(residual.excess for residual in steering))
        sweep = self._dynamics.comm.decide(lambda: shifts.sweep(interval, needed, costs))
        # Most of a residual is in the slow modes. Once that is gone, iterative solves may be rough.
        return sweep[::-1] if self._dynamics.pencil.iterates else sweep

    def _from_ritz_values(self, steering: list[Residual], costs: shifts.Costs, watch: Watch, hunt: Hunt) -> Plan:
        dynamics = self._dynamics
        self._effort.spend(_SECONDS_A_PLAN * len(steering))
        ready = [*([self._step.shifts] if self._step else []), *((shift,) for shift in dynamics.ready_shifts[::-1])]
        clouds = []
        for residual in steering:
            if watch.stalls % _CLEAN_EVERY == 1:
                residual.clean()
            found = residual.ritz()
            if found is None:
                continue
            eigenvalues = hunt.follow(found, watch.is_suspicious)
            if watch.stalls >= _ROUGH_STALLS and (exact := shifts.removing(eigenvalues, dynamics.is_real)):
                return exact  # the Ritz values have been too rough to make progress
            clouds.append((found.values, found.errors, _digits_wanted(residual, found)))
        chosen: Plan = []
        if clouds:
            values, errors, digits = map(np.hstack, zip(*clouds))
            chosen = dynamics.comm.decide(lambda: shifts.plan(values, errors, digits, ready, costs))
        rate = self._rate or dynamics.spectrum.rate
        first = (-rate / _FIRST_SPREAD, -rate)[: costs.shifts_in_a_step]
        return chosen or [(ready[0] if ready else first, _FIRST_REPEATS)]

    def _factored(self, planned: Shifts, hunt: Hunt) -> Step:
        """The step, or where that is unsafe, one with a shift near its first."""
        dynamics = self._dynamics
        smallest = _SMALLEST_SHIFT * dynamics.spectrum.rate
        shift, *second = (dynamics.safe_shift(p if abs(p) > smallest else -smallest) for p in planned)
        if second and shifts.separation(shift, second[0], dynamics.is_real) > shifts.LEAST_SEPARATION:
            with suppress(Singular):
                return self._use((shift, *second))
        for _ in range(_TRIES):
            try:
                return self._use((dynamics.safe_shift(shift),))
            except Singular:  # −shift is an eigenvalue, or nearly so
                hunt.examine(complex(-shift))
                shift = shift + shift.real / 2
        raise Unsettled(
            f"A + pE cannot be factored accurately near p = {shift:.3g}. Scale the equations, or move the "
            "spectrum with `System.shifted`."
        )

    def _use(self, planned: Shifts) -> Step:
        if self._step is None or self._step.shifts != planned:
            self.close()
            self._step = Step(self._dynamics, planned)
            for shift in planned:
                distances = shifts.separation(shift, np.array(self.used), self._dynamics.is_real)
                self.regions += bool(np.all(distances > _NEW_REGION))
                self.used.append(shift)
        return self._step


def _digits_wanted(residual: Residual, found: Ritz) -> Array:
    """The log of how far the residual is above its goal, along each Ritz vector."""
    # The Ritz vectors may miss some of the residual, and together they stand for all of it.
    seen = float(np.linalg.norm(found.weights)) or 1
    weights = np.minimum(found.weights * max(1, residual.size / seen), residual.size)
    return np.log(np.maximum(_RITZ_MARGIN * weights / residual.goal, 1))
