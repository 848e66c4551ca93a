"""The ADI iteration, which shrinks residual factors R until R R*, the Lyapunov equation's residual, is small.

Several residuals, direct and adjoint, share each factorisation.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._backends.teams import can_split
from lrbal._base import Array, ConvergenceError, InputError, gigabytes, log
from lrbal._gramians import shifts, stability
from lrbal._gramians.dynamics import Dynamics
from lrbal._gramians.shifts import Plan, Shifts
from lrbal._gramians.step import Step
from lrbal._parallel import machine, tall
from lrbal._storage.archive import Rows
from lrbal._storage.checkpoint import Checkpoint

# Two standard normal columns both have a part below ε along a given mode with a chance of about ε².
PROBE_GOAL = 1e-3


class FoundUnstable(Exception):
    """More unstable modes were split off, so the iteration must start again."""


@dataclass
class Track:
    """A residual to be brought below `goal`. `sink` receives the blocks of its factor."""

    residual: Array
    adjoint: bool
    goal: float
    sink: Callable[[Array], None] = lambda block: None
    size: float = field(default=np.inf, init=False)
    recent: "_Recent | None" = field(default=None, init=False)

    @property
    def excess(self) -> float:
        """At most 1 once the goal is reached."""
        return self.size / self.goal if self.size else 0.0


class _Recent:
    """One column u = E x from each of the last steps, and its image A x: the space for Ritz values."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.depth = int(np.clip(300_000 // dynamics.layout.size, 16, 80))
        self.columns = np.zeros((dynamics.layout.local, 2 * self.depth), dynamics.dtype, order="F")
        self.gram = np.zeros((2 * self.depth, 2 * self.depth), dynamics.dtype)
        self.dynamics, self.count, self.known = dynamics, 0, 0  # the pairs so far, and how many `gram` has seen

    def add(self, step: Step, R: Array, solutions: list[Array], adjoint: bool) -> None:
        right = _mixed(R)[:, 0]
        for shift, X in zip(step.shifts, solutions):
            u = self.dynamics.E(_mixed(X), adjoint)[:, 0]
            image = right - (np.conj(shift) if adjoint else shift) * u
            for pair in [(u, image)] if u.dtype == R.dtype else [(u.real, image.real), (u.imag, image.imag)]:
                slot = 2 * (self.count % self.depth)
                self.columns[:, slot], self.columns[:, slot + 1] = pair
                self.count += 1

    def ritz(self, R: Array, adjoint: bool) -> shifts.Ritz:
        comm, size = self.dynamics.comm, 2 * min(self.count, self.depth)
        filled, self.known = self.columns[:, :size], max(self.known, self.count - self.depth)
        while self.known < self.count:  # twice if the new columns wrap around
            first = self.known % self.depth
            last = min(first + self.count - self.known, self.depth)
            new = slice(2 * first, 2 * last)
            self.gram[:size, new] = products = tall.inner(filled, filled[:, new], comm)
            self.gram[new, :size] = products.conj().T
            self.known += last - first
        order = np.r_[0:size:2, 1:size:2]
        gram, projected = self.gram[np.ix_(order, order)], tall.inner(filled, _mixed(R), comm)[::2]
        found = comm.decide(lambda: shifts.ritz(gram, projected))
        found.values = found.values.conj() if adjoint else found.values
        return found


def _mixed(X: Array) -> Array:
    """One fixed combination of the columns, which is an ADI sequence in its own right."""
    return X @ (np.sqrt(2) * np.cos(np.arange(1, X.shape[1] + 1) ** 2.0))[:, None]


class Iteration:
    """Advances tracks until each has reached its goal. Collective throughout.

    With `budget`, all factorisations are kept, in that many bytes; otherwise only the last one is.
    """

    def __init__(
        self, dynamics: Dynamics, max_steps: int, budget: float | None = None, first: float | None = None
    ) -> None:
        self._first, self._real = first or -dynamics.rate, dynamics.dtype.kind == "f"
        self.dynamics, self.comm, self.max_steps, self.budget = dynamics, dynamics.comm, max_steps, budget
        self._interval: Any = dynamics.interval if budget is None else None
        self.steps: dict[Shifts, Step] = {}
        self.taken: list[Shifts] = []
        self.history: list[float] = []
        self._searched: list[tuple[complex, float]] = []

    def close(self) -> None:
        large = self.nbytes > 1e8 * self.comm.size
        while self.steps:
            self.steps.popitem()[1].factors.close()
        if large:
            machine.release_memory()

    @property
    def nbytes(self) -> int:
        return sum(step.factors.nbytes for step in self.steps.values())

    @property
    def factorisations(self) -> int:
        return sum(map(len, self.steps))

    def step(self, shifts: Shifts) -> Step:
        if shifts not in self.steps:
            if self.budget is None:
                self.close()
            self.steps[shifts] = Step(self.dynamics, shifts)
        return self.steps[shifts]

    @machine.one_thread()
    def run(self, tracks: list[Track], what: str, after_step: Callable[[], None] = lambda: None) -> None:
        """Raises FoundUnstable."""
        for track in tracks:
            track.residual = np.array(track.residual, order="F")
            track.size = tall.norm(track.residual, self.comm)
        best, stalled = np.inf, 0
        while active := [track for track in tracks if not track.excess <= 1]:
            remaining = sum(np.log(track.excess) for track in active)
            best, stalled = (remaining, 0) if remaining < best - 0.02 else (best, stalled + 1)
            if len(self.taken) >= self.max_steps or stalled > 100 or not remaining < 600:
                raise self._failure(active)
            self._interval = None if stalled else self._interval
            for planned, repeats in self._plan(active, stalled):
                step = self._factored(planned)
                for _ in range(repeats):
                    # A sweep is finished for all: its last shifts serve slow modes that the norm hardly shows.
                    if active := [track for track in active if self._interval or not track.excess <= 1]:
                        self._advance(active, step)
                        self.history.append(max(track.excess for track in tracks))
                        log.info("%s: step %d, residual %.0e times its goal", what, len(self.taken), self.history[-1])
                        after_step()

    def _advance(self, tracks: list[Track], step: Step) -> None:
        self.taken.append(step.shifts)
        groups = [tracks] if step.is_hermitian else [[t for t in tracks if t.adjoint == side] for side in (False, True)]
        for group in filter(None, groups):
            residuals = [track.residual for track in group]
            solved = step.solve(np.hstack(residuals) if len(group) > 1 else residuals[0], group[0].adjoint)
            ends = np.cumsum([R.shape[1] for R in residuals])
            for track, *solutions in zip(group, *(np.hsplit(X, ends) for X in solved)):
                if not self._interval:
                    track.recent = track.recent or _Recent(self.dynamics)
                    track.recent.add(step, track.residual, solutions, track.adjoint)
                for block in step.advance(track.residual, solutions, track.adjoint):
                    track.sink(block)
                track.size = tall.norm(track.residual, self.comm)

    def _plan(self, tracks: list[Track], stalled: int) -> Plan:
        costs = self._costs(sum(track.residual.shape[1] for track in tracks))
        if self._interval:
            needed = np.log(max(track.excess for track in tracks)) + 0.3
            return self.comm.decide(lambda: shifts.sweep(self._interval, needed, costs))
        values, errors, digits = [], [], []
        for track in tracks:
            if stalled % 4 == 1:  # no step removes what rounding has put outside the stable, finite modes
                track.residual = np.asfortranarray(self.dynamics.admit(track.residual, track.adjoint))
            if track.recent is not None:
                found = track.recent.ritz(track.residual, track.adjoint)
                self._follow_hints(found, stalled)
                weights = found.weights * max(1, track.size / (float(np.linalg.norm(found.weights)) or 1))
                values.append(found.values)
                errors.append(found.errors)
                digits.append(np.log(np.maximum(3 * np.minimum(weights, track.size) / track.goal, 1)))
        chosen: Plan = []
        if values:
            cloud = np.hstack(values), np.hstack(errors), np.hstack(digits)
            chosen = self.comm.decide(lambda: shifts.plan(*cloud, self.steps, costs))
        first = (self._first, 4 * self._first)[: 1 + costs.teams]
        return chosen or [(next(iter(self.steps), first), 3 if self.budget is None else 1)]

    def _costs(self, columns: int) -> shifts.Costs:
        pencil = self.dynamics.pencil
        if self.budget is None:
            return shifts.Costs(pencil.cost, columns, self._real, can_split(pencil))
        largest = max((step.factors.nbytes for step in self.steps.values()), default=0)
        room = (self.budget - self.nbytes) / max(largest, 1)
        teams = can_split(pencil, self.budget)
        return shifts.Costs(np.inf if room < 1 else 0.5 if room > 12 else 16 / room, 1, self._real, teams)

    def _follow_hints(self, found: shifts.Ritz, stalled: int) -> None:
        """Look closely at the Ritz value that is most likely to be an unstable eigenvalue."""
        if self.dynamics.certified:
            return
        values = found.values
        likely = (values.real > -1e-7 * abs(values)) & (found.errors < 0.02 * abs(values))
        likely &= found.weights > 1e-3 * found.weights.max()
        if stalled % 8 == 7:
            likely |= (found.weights == found.weights.max()) & (values.real > -found.errors)
        for centre, radius in self._searched:
            likely &= abs(values - centre) > radius / 2
        if likely.any():
            self._examine(complex(values[np.argmax(found.weights * likely)]))

    def _examine(self, hint: complex) -> None:
        before = len(self.dynamics.eigenvalues)
        self._searched.append((hint, stability.examine(self.dynamics, hint if hint.imag else hint.real)))
        if len(self.dynamics.eigenvalues) > before:
            raise FoundUnstable

    def _factored(self, planned: Shifts) -> Step:
        """The step, or where that is unsafe, one with a shift near its first."""
        shift, *second = map(self.dynamics.safe_shift, planned)
        if second and shifts.separation(shift, second[0], self._real) > shifts.LEAST_SEPARATION:
            with suppress(Singular):
                return self.step((shift, *second))
        for _ in range(4):
            try:
                return self.step((self.dynamics.safe_shift(shift),))
            except Singular:  # −shift is an eigenvalue, or nearly so
                if not self.dynamics.certified:
                    self._examine(complex(-shift))
                shift = shift + 0.5 * shift.real
        raise ConvergenceError(
            f"A + pE cannot be factored accurately near p = {shift:.3g}. Scale the equations, or move the "
            "spectrum with --shift."
        )

    def _failure(self, tracks: list[Track]) -> Exception:
        if self.budget is not None and self._costs(1).factor == np.inf:
            return over_budget(f"{self.factorisations} factorisations fill the {gigabytes(self.budget)} left for them")
        return ConvergenceError(
            f"ADI did not converge: after {len(self.taken)} steps a residual is "
            f"{max(track.excess for track in tracks):.1e} times its goal. The system may be barely "
            "damped, or unstable. Raise --max-steps, damp it with --shift, or use --method dense if it is small."
        )


def over_budget(reason: str) -> InputError:
    return InputError(f"the memory budget cannot be met: {reason}. Raise --memory, or lower --rank.")


def probe(dynamics: Dynamics) -> Track:
    """White noise, whose decay shows that no unstable mode is left."""
    noise = dynamics.layout.random(2, seed=14 + len(dynamics.eigenvalues), dtype=dynamics.dtype)
    return Track(dynamics.admit(noise), False, PROBE_GOAL)


def certify(dynamics: Dynamics, max_steps: int, checkpoint: Checkpoint) -> None:
    """Split off every unstable mode. Collective."""
    if dynamics.certified:
        return
    track = probe(dynamics)
    with checkpoint.resume("stability") as stored:
        if stored:
            dynamics.restore(stored)
            track.residual = stored.rows("probe", dynamics.layout)

    def state() -> tuple[dict, dict]:
        return {}, {**dynamics.saved(), "probe": Rows(track.residual, dynamics.layout)}

    while not dynamics.certified:
        iteration = Iteration(dynamics, max_steps)
        try:
            iteration.run([track], "stability", lambda: checkpoint.offer("stability", state))
            dynamics.certified = True
        except FoundUnstable:
            track = probe(dynamics)
        iteration.close()
    checkpoint.save("stability", *state())
