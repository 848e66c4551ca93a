"""The ADI iteration (Li and White 2002, with the residual factors of Benner, Kürschner and Saak 2013):

    X = (A + p E)⁻¹ R,      Z ← [Z, √(−2 Re p) X],      R ← R − 2 Re p E X.

R R* is the residual of the Lyapunov equation. Several residuals, direct and adjoint, share each
factorisation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lrbal._backends.factor import Factor, Singular
from lrbal._base import Array, ConvergenceError, InputError, gigabytes, log
from lrbal._gramians import shifts, stability
from lrbal._gramians.dynamics import Dynamics
from lrbal._parallel import machine, tall
from lrbal._storage.archive import Rows
from lrbal._storage.checkpoint import Checkpoint

# Two standard normal columns both have a part below ε along a given mode with a chance of about ε².
PROBE_GOAL = 1e-3


class FoundUnstable(Exception):
    """More unstable modes were split off, so the iteration must start again."""


class Step:
    """One shift. For a real system a complex one stands for a conjugate pair, in real arithmetic."""

    def __init__(self, dynamics: Dynamics, shift: complex, for_both: bool) -> None:
        self.dynamics, self.shift = dynamics, shift
        self.factor: Factor = dynamics.factor(shift, for_both)
        self.paired = dynamics.dtype.kind == "f" and shift.imag != 0
        self.gain = np.sqrt(-(4 if self.paired else 2) * shift.real)

    def weights(self, adjoint: bool) -> list[complex]:
        """The new blocks of the factor are (the real parts of) these multiples of X."""
        if not self.paired:
            return [self.gain]
        ratio = self.shift.real / self.shift.imag * (-1 if adjoint else 1)
        return [self.gain * (1 - 1j * ratio), -1j * self.gain * np.hypot(1, ratio)]

    def advance(self, R: Array, X: Array, adjoint: bool) -> tuple[list[Array], Array]:
        """The new blocks and the new residual, from X = (A + p E)⁻¹ R."""
        blocks = [(weight * X).real.copy(order="K") if self.paired else weight * X for weight in self.weights(adjoint)]
        update = self.gain * self.dynamics.E(blocks[0], adjoint)
        update += R
        return blocks, update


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
        self.dynamics, self.count = dynamics, 0

    def add(self, step: Step, R: Array, X: Array, adjoint: bool) -> None:
        u = self.dynamics.E(_mixed(X), adjoint)[:, 0]
        image = _mixed(R)[:, 0] - (np.conj(step.shift) if adjoint else step.shift) * u
        for pair in [(u.real, image.real), (u.imag, image.imag)] if step.paired else [(u, image)]:
            slot = 2 * (self.count % self.depth)
            self.columns[:, slot], self.columns[:, slot + 1] = pair
            self.count += 1

    def ritz(self, R: Array, adjoint: bool) -> shifts.Ritz:
        comm, filled = self.dynamics.comm, self.columns[:, : 2 * min(self.count, self.depth)]
        order = np.r_[0 : filled.shape[1] : 2, 1 : filled.shape[1] : 2]
        gram, projected = (
            tall.inner(filled, filled, comm)[np.ix_(order, order)],
            tall.inner(filled, _mixed(R), comm)[::2],
        )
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
        self.steps: dict[complex, Step] = {}
        self.shifts: list[complex] = []
        self.history: list[float] = []
        self._for_both = False
        self._searched: list[tuple[complex, float]] = []

    def close(self) -> None:
        while self.steps:
            self.steps.popitem()[1].factor.close()

    @property
    def nbytes(self) -> int:
        return sum(step.factor.nbytes for step in self.steps.values())

    def step(self, shift: complex) -> Step:
        if shift not in self.steps:
            if self.budget is None:
                self.close()
            self.steps[shift] = Step(self.dynamics, shift, self._for_both)
        return self.steps[shift]

    @machine.one_thread()
    def run(self, tracks: list[Track], what: str, after_step: Callable[[], None] = lambda: None) -> None:
        """Raises FoundUnstable."""
        for track in tracks:
            track.residual = np.asfortranarray(track.residual)
            track.size = tall.norm(track.residual, self.comm)
        self._for_both = self.budget is None and len({track.adjoint for track in tracks}) == 2
        best, stalled = np.inf, 0
        while active := [track for track in tracks if not track.excess <= 1]:
            remaining = sum(np.log(track.excess) for track in active)
            best, stalled = (remaining, 0) if remaining < best - 0.02 else (best, stalled + 1)
            if len(self.shifts) >= self.max_steps or stalled > 100 or not remaining < 600:
                raise self._failure(active)
            self._interval = None if stalled else self._interval
            for shift in self._plan(active, stalled):
                # A sweep is finished for all: its last shifts serve slow modes that the norm hardly shows.
                if active := [track for track in active if self._interval or not track.excess <= 1]:
                    self._advance(active, self._factored(shift))
                    self.history.append(max(track.excess for track in tracks))
                    log.info("%s: step %d, residual %.0e times its goal", what, len(self.shifts), self.history[-1])
                    after_step()

    def _advance(self, tracks: list[Track], step: Step) -> None:
        self.shifts.append(step.shift)
        groups = [[track for track in tracks if track.adjoint == side] for side in (False, True)]
        none = tracks[0].residual[:, :0]
        blocks = (np.hstack([track.residual for track in group]) if group else none for group in groups)
        for group, solved in zip(groups, step.factor.solve_both(*blocks)):
            for track, X in zip(group, np.hsplit(solved, np.cumsum([t.residual.shape[1] for t in group]))):
                if not self._interval:
                    track.recent = track.recent or _Recent(self.dynamics)
                    track.recent.add(step, track.residual, X, track.adjoint)
                new, track.residual = step.advance(track.residual, X, track.adjoint)
                for block in new:
                    track.sink(block)
                track.size = tall.norm(track.residual, self.comm)

    def _plan(self, tracks: list[Track], stalled: int) -> list[complex]:
        costs = self._costs(sum(track.residual.shape[1] for track in tracks))
        if self._interval:
            needed = np.log(max(track.excess for track in tracks)) + 0.3
            return self.comm.decide(lambda: shifts.sweep(self._interval, needed, costs))
        values, errors, digits = [], [], []
        for track in tracks:
            if stalled % 4 == 1:  # no step removes what rounding has put outside the stable, finite modes
                track.residual = self.dynamics.admit(track.residual, track.adjoint)
            if track.recent is not None:
                found = track.recent.ritz(track.residual, track.adjoint)
                self._follow_hints(found, stalled)
                weights = found.weights * max(1, track.size / (float(np.linalg.norm(found.weights)) or 1))
                values.append(found.values)
                errors.append(found.errors)
                digits.append(np.log(np.maximum(3 * np.minimum(weights, track.size) / track.goal, 1)))
        chosen: list[complex] = []
        if values:
            cloud = np.hstack(values), np.hstack(errors), np.hstack(digits)
            chosen = self.comm.decide(lambda: shifts.plan(*cloud, self.steps, costs))
        return chosen or [next(iter(self.steps), self._first)] * (3 if self.budget is None else 1)

    def _costs(self, columns: int) -> shifts.Costs:
        if self.budget is None:
            return shifts.Costs(self.dynamics.pencil.cost, columns, self._real)
        largest = max((step.factor.nbytes for step in self.steps.values()), default=0)
        room = (self.budget - self.nbytes) / max(largest, 1)
        return shifts.Costs(np.inf if room < 1 else 0.5 if room > 12 else 16 / room, 1, self._real)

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

    def _factored(self, shift: complex) -> Step:
        for _ in range(4):
            try:
                return self.step(self.dynamics.safe_shift(shift))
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
            return over_budget(f"{len(self.steps)} factorisations fill the {gigabytes(self.budget)} left for them")
        return ConvergenceError(
            f"ADI did not converge: after {len(self.shifts)} steps a residual is "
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
