"""The ADI iteration, which shrinks several residuals, direct and adjoint, with one factorisation a shift."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from lrbal._backends.factor import KRYLOV_TOLERANCE, Singular
from lrbal._backends.teams import can_split
from lrbal._base import EPS, Array
from lrbal._gramians.adi import shifts, stability
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.adi.ritz import Ritz
from lrbal._gramians.adi.shifts import Plan, Shifts
from lrbal._gramians.adi.step import Step
from lrbal._gramians.task import Effort, OutOfSteps, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._pair import SIDES
from lrbal._parallel import machine
from lrbal._progress import progress, share_of_digits

# Progress is measured as the sum of the logs of the residuals over their goals.
_LEAST_PROGRESS = 0.02  # a plan that gains less has stalled
_MOST_STALLS = 100  # in a row; transient growth ends sooner
_NEW_REGION = 0.5  # the separation from all earlier shifts at which one serves other modes
_DIVERGED = 600  # near the log of the largest float
_RUNAWAY = 1e80  # times its goal: a residual whose plan is dropped, before its square overflows
_CLEAN_EVERY = 4  # stalls; cleaning costs a solve if there are constraints
_SUSPECT_EVERY = 8  # fruitless plans, after which even a poor Ritz value is taken as a hint of instability
_ROUGH_STALLS = 7  # after which eigenvalues that a search has found serve as shifts
_SUSPECT_GROWTH = 14  # as it is after a millionfold growth
_SWEEP_MARGIN = 0.3  # in logs, as the ends of the spectrum are estimates
_RITZ_MARGIN = 3  # by which a weight may be too low
# Of the typical rate. Ritz values run towards an exact zero eigenvalue without end, and the solves would overflow.
_AS_GOOD_AS_ZERO, _SMALLEST_SHIFT = EPS**2, EPS**3
_FIRST_REPEATS = 3  # steps that give the first Ritz values
_FIRST_SPREAD = 4  # between the first shifts of two teams
_TRIES = 4  # of nearby shifts, where one cannot be factored
_WORTH_RELEASING = 1e8  # bytes of factors on a rank
_SECONDS_A_PLAN = 4e-3  # for each residual, nominal: its Ritz values, and its part in the choice of shift
# In a system that is assumed to be stable, the probe is given up if it outlasts the others by this many steps and
# this factor, or stalls this often. Modes that nothing drives need not decay.
_PROBE_STEPS, _PROBE_FACTOR, _PROBE_STALLS = 300, 3, 30
_MOST_UNSTABLE = 8  # modes that are split off one by one, where the sign of A looks wrong
# A Ritz value hints at an unstable mode if it is not clearly stable, is accurate, and carries some of the residual.
_HINT_DAMPING, _HINT_ERROR, _HINT_WEIGHT = 1e-7, 0.02, 1e-3


class FoundUnstable(Exception):
    """More unstable modes were split off, so the iteration must start again."""


class Iteration:
    """Advances residuals until each has reached its goal. A context manager, and collective throughout."""

    def __init__(
        self,
        dynamics: Dynamics,
        max_steps: int,
        effort: Effort | None = None,
        history: Sequence[float] = (),
        slack: float = 0.0,
        relaxes: bool = True,
    ) -> None:
        """If it `relaxes`, iterative solves get rougher as the residuals shrink.

        Where the gramians need only be rough, such a solve may also leave the share `slack` of a goal.
        """
        self._slack, self.relaxes = slack, relaxes
        self.dynamics, self.comm, self._max_steps = dynamics, dynamics.comm, max_steps
        self._effort = effort or Effort()
        self._interval = dynamics.interval
        self._step: Step | None = None
        self._taken = 0
        self._used: list[complex] = []
        self._regions = 0  # of the spectrum, that have had a shift
        self.history = list(history)
        self._searched: list[tuple[complex, float]] = []

    def __enter__(self) -> "Iteration":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind in (None, FoundUnstable, Unsettled):  # others may not have reached every rank, and close the pencil
            self.close()

    @property
    def factorisations(self) -> int:
        return len(self._used)

    def close(self) -> None:
        """Free the last factorisation."""
        step, self._step = self._step, None
        if step is not None:
            step.factors.close()
            if step.factors.nbytes > _WORTH_RELEASING * self.comm.size:
                machine.release_memory()

    @machine.one_thread()
    def run(
        self,
        residuals: list[Residual],
        what: str,
        after_step: Callable[[], None] = lambda: None,
        probe: Residual | None = None,
    ) -> bool:
        """Until `probe` is small, all residuals take every step. Returns False if it was given up.

        Raises FoundUnstable.
        """
        extra = [] if probe is None or probe in residuals else [probe]
        optional = bool(extra) and self.dynamics.assumed_stable
        best, stalls, last_needed = np.inf, 0, self._taken
        fruitless, known = 0, self._regions
        while steering := [residual for residual in residuals + extra if not residual.is_small]:
            remaining = sum(np.log(residual.excess) for residual in steering)
            if remaining < best - _LEAST_PROGRESS:
                best, stalls = remaining, 0
            else:
                stalls += 1
                self._interval = None  # it must have been wrong
            # Among many lightly damped modes the norm hides the loss of one, but each needs a shift of its own.
            fruitless = fruitless + 1 if stalls and self._regions == known else 0
            known = self._regions
            if steering != extra:
                last_needed = self._taken
            outlasts = self._taken > _PROBE_FACTOR * last_needed + _PROBE_STEPS
            is_hopeless = outlasts or fruitless > _PROBE_STALLS
            if optional and extra[0] in steering and (is_hopeless or _runs_away(extra)):
                return False
            self._require_progress(steering, fruitless > _MOST_STALLS or not remaining < _DIVERGED)
            suspicious = (fruitless + 1) % _SUSPECT_EVERY == 0 or remaining > best + _SUSPECT_GROWTH
            following = residuals + extra if probe in steering else steering
            columns = sum(residual.R.shape[1] for residual in following)
            for step in self._steps(self._plan(steering, columns, stalls, suspicious)):
                # A sweep is finished for all: its last shifts serve slow modes that the norm hardly shows.
                all_follow = self._interval or (probe is not None and not probe.is_small)
                active = [residual for residual in residuals + extra if all_follow or not residual.is_small]
                self._advance_unless_singular(active, step)
                self.history.append(max(residual.excess for residual in residuals + extra))
                done = share_of_digits(max(self.history), self.history[-1])
                progress(what, done, f"step {self._taken}, residual {self.history[-1]:.0e} times its goal")
                after_step()
                is_done = not self._interval and all(residual.is_small for residual in residuals + extra)
                if is_done or _runs_away(steering):
                    break
        return True

    def _steps(self, plan: Plan) -> Iterator[Step]:
        """Each is factored when its turn comes."""
        for planned, repeats in plan:
            yield from itertools.repeat(self._factored(planned), repeats)

    def _require_progress(self, residuals: list[Residual], stalled: bool) -> None:
        if not stalled and self._taken < self._max_steps:
            return
        if stalled:
            stability.require_regular(self.dynamics, 0.0)
        message = (
            f"ADI did not converge: after {self._taken} steps a residual is "
            f"{max(residual.excess for residual in residuals):.1e} times its goal. The system may be barely "
            "damped, or unstable. Raise --max-steps, damp it with --shift, or use --method dense if it is small."
        )
        raise Unsettled(message) if stalled else OutOfSteps(message)

    def _advance_unless_singular(self, residuals: list[Residual], step: Step) -> None:
        """Multigrid notices only in a solve that minus its shift is an eigenvalue."""
        try:
            self._advance(residuals, step)
        except Singular:
            if not self.dynamics.certified:
                self._examine(complex(-step.shifts[0]))
            raise Unsettled(
                f"A + pE is singular at p = {step.shifts[0]:.3g}; move the spectrum with --shift."
            ) from None

    def _advance(self, residuals: list[Residual], step: Step) -> None:
        self._taken += 1
        self._effort.spend_on_solves(self.dynamics.layout.size, sum(residual.R.shape[1] for residual in residuals))
        groups = [[residual for residual in residuals if residual.adjoint == adjoint] for adjoint in SIDES]
        for group in [residuals] if step.is_hermitian else filter(None, groups):
            blocks = [residual.R for residual in group]
            tolerance = min(residual.tolerance(self._slack) for residual in group)
            tolerance = tolerance if self.relaxes else KRYLOV_TOLERANCE
            solved = step.solve(np.hstack(blocks) if len(blocks) > 1 else blocks[0], group[0].adjoint, tolerance)
            start = 0
            for residual in group:
                own = slice(start, start + residual.R.shape[1])
                residual.advance(
                    step, [X[:, own] for X in solved], remember=not (self._interval or residual.only_follows)
                )
                start = own.stop

    def _plan(self, residuals: list[Residual], columns: int, stalls: int, suspicious: bool) -> Plan:
        pencil = self.dynamics.pencil
        costs = shifts.Costs(pencil.cost, columns, self.dynamics.is_real, can_split(pencil))
        interval = self._interval
        if interval:
            needed = np.log(max(residual.excess for residual in residuals)) + _SWEEP_MARGIN
            sweep = self.comm.decide(lambda: shifts.sweep(interval, needed, costs))
            # Most of a residual is in the slow modes. Once that is gone, iterative solves may be rough.
            return sweep[::-1] if pencil.iterates else sweep
        self._effort.spend(_SECONDS_A_PLAN * len(residuals))
        ready = [self._step.shifts] if self._step else []
        values, errors, digits = [], [], []
        for residual in residuals:
            if stalls % _CLEAN_EVERY == 1:
                residual.clean()
            found = residual.ritz()
            if found is None:
                continue
            eigenvalues = self._follow_hints(found, suspicious)
            if stalls >= _ROUGH_STALLS and (exact := shifts.removing(eigenvalues, self.dynamics.is_real)):
                return exact  # the Ritz values have been too rough to make progress
            # The Ritz vectors may miss some of the residual, and together they stand for all of it.
            seen = float(np.linalg.norm(found.weights)) or 1
            weights = np.minimum(found.weights * max(1, residual.size / seen), residual.size)
            weights = np.minimum(weights, residual.most_along(found))
            values.append(found.values)
            errors.append(found.errors)
            digits.append(np.log(np.maximum(_RITZ_MARGIN * weights / residual.goal, 1)))
        chosen: Plan = []
        if values:
            cloud = np.hstack(values), np.hstack(errors), np.hstack(digits)
            chosen = self.comm.decide(lambda: shifts.plan(*cloud, ready, costs))
        first = (-self.dynamics.rate, -_FIRST_SPREAD * self.dynamics.rate)[: costs.shifts_in_a_step]
        return chosen or [(ready[0] if ready else first, _FIRST_REPEATS)]

    def _follow_hints(self, found: Ritz, suspicious: bool) -> Array:
        """Look closely at the Ritz value that is most likely to be unstable. Returns the eigenvalues near it."""
        if self.dynamics.certified:
            return np.empty(0)
        values, weights = found.values, found.weights
        likely = values.real > -_HINT_DAMPING * abs(values)
        likely &= found.errors < _HINT_ERROR * abs(values)
        likely |= abs(values) < _AS_GOOD_AS_ZERO * self.dynamics.rate
        likely &= weights > _HINT_WEIGHT * weights.max()
        if suspicious:
            likely |= (weights == weights.max()) & (values.real > -found.errors)
        for centre, radius in self._searched:
            likely &= abs(values - centre) > radius / 2
        return self._examine(complex(values[np.argmax(weights * likely)])) if likely.any() else np.empty(0)

    def _examine(self, hint: complex) -> Array:
        before = len(self.dynamics.unstable)
        eigenvalues = stability.examine(self.dynamics, hint if hint.imag else hint.real)
        self._searched.append((hint, float(abs(eigenvalues - hint).max(initial=0))))
        if len(self.dynamics.unstable) > _MOST_UNSTABLE and self.dynamics.has_wrong_sign():
            raise Unsettled("the search for unstable modes finds more and more.")
        if len(self.dynamics.unstable) > before:
            raise FoundUnstable
        return self.comm.broadcast(eigenvalues)

    def _factored(self, planned: Shifts) -> Step:
        """The step, or where that is unsafe, one with a shift near its first."""
        smallest = _SMALLEST_SHIFT * self.dynamics.rate
        shift, *second = (self.dynamics.safe_shift(p if abs(p) > smallest else -smallest) for p in planned)
        if second and shifts.separation(shift, second[0], self.dynamics.is_real) > shifts.LEAST_SEPARATION:
            with suppress(Singular):
                return self._use((shift, *second))
        for _ in range(_TRIES):
            try:
                return self._use((self.dynamics.safe_shift(shift),))
            except Singular:  # −shift is an eigenvalue, or nearly so
                if not self.dynamics.certified:
                    self._examine(complex(-shift))
                shift = shift + shift.real / 2
        raise Unsettled(
            f"A + pE cannot be factored accurately near p = {shift:.3g}. Scale the equations, or move the "
            "spectrum with --shift."
        )

    def _use(self, planned: Shifts) -> Step:
        if self._step is None or self._step.shifts != planned:
            self.close()
            self._step = Step(self.dynamics, planned)
            for shift in planned:
                distances = shifts.separation(shift, np.array(self._used), self.dynamics.is_real)
                self._regions += bool(np.all(distances > _NEW_REGION))
                self._used.append(shift)
        return self._step


def _runs_away(residuals: list[Residual]) -> bool:
    return any(residual.excess > _RUNAWAY for residual in residuals)
