"""A first basis that has something of every mode that matters. Everything here is collective.

ADI's iterates Z for noise through B have the mean Z Z* = P, once its shifts have damped every mode. The leading
balanced directions of such samples of P and Q therefore include each mode with a large HSV, at any frequency.
"""

from dataclasses import dataclass

import numpy as np

from lrbal._base import Array
from lrbal._gramians.adi.driver import drive
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.job import Job, Status
from lrbal._gramians.adi.residual import GOAL_ALONE, Residual
from lrbal._gramians.adi.sector import PASSED
from lrbal._gramians.adi.witness import white_noise, witness_goal
from lrbal._gramians.factors import DISCARDED_SAMPLES, Gramians
from lrbal._gramians.projection.fast_modes import FastModes
from lrbal._gramians.saving import read_right_side, read_state, stored_right_side, stored_state
from lrbal._gramians.task import Task
from lrbal._model.dynamics import Dynamics
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall
from lrbal._storage.archive import Archive
from lrbal._storage.checkpoint import State

# Sampled HSVs scatter about the true ones. One in a million is below this share, so all above it are looked at.
SCATTER = 2e-2
FIRST_CUTOFF = 2e-3  # of the sampled last wanted HSV, which may itself be too high
EXPECTED_MODES = 16  # where only a tolerance is given

_STAGE = "scouting"
_SAMPLED = 1e-2  # the residual of a sample, relative; it needs no more digits than its own scatter
_UNIFORM = 1e-3  # noise through a diagonal B with no smaller entries, relatively, is as good as white
_BLOCK = 16  # columns that are multiplied by E at a time
_FIRST_LIMIT = 32  # columns of a sample, before it is first compressed
_SLACK = 0.1  # of their goals, that iterative solves may leave in the residuals: the samples need only be rough


@dataclass(frozen=True)
class Scouted:
    directions: Pair[Array]  # balanced, the leading ones first
    hsv: Array  # theirs
    unseen: float  # the largest sampled HSV that they leave out
    variances: Pair[Array]  # the diagonals of P and of E* Q E, roughly
    states: Array  # random ones, X, for which the mean of X X* is P


def scout(task: Task, width: int, cutoff: float, most: int) -> tuple[Dynamics, Scouted]:
    """From `width` columns of noise on each side: at most `most` directions, down to `cutoff` of the last wanted HSV.

    The dynamics come back without their unstable modes.
    """

    def start(dynamics: Dynamics, stored: Archive | None) -> _Scouting:
        is_same = stored is not None and stored.facts["plan"] == [width, cutoff]
        return _Scouting(task.on(dynamics), width, cutoff, most, stored if is_same else None)

    terms = Terms(_STAGE, task.settings.max_steps, task.effort, _SLACK)
    dynamics, job = drive(start, task.dynamics, terms, task.checkpoint, _STAGE).result()
    return dynamics, job.scouted


def noise(task: Task, width: int, adjoint: bool) -> Array:
    """The columns that stand for B, or for C*."""
    columns = task.forcings[adjoint].noise(width, 100 * width + adjoint, task.dynamics.dtype)
    return task.dynamics.admissible(columns / np.sqrt(width), adjoint)


class _Scouting(Job):
    scouted: Scouted

    def __init__(self, task: Task, width: int, cutoff: float, most: int, stored: Archive | None) -> None:
        self._task, self._width, self._cutoff, self._most = task, width, cutoff, most
        dynamics = self._dynamics = task.dynamics
        self._limit = min(_FIRST_LIMIT, most)
        capacity = 2 * most + self._step_columns
        self._samples = each_side(lambda _: tall.Columns(dynamics.layout.local, dynamics.dtype, capacity))
        self._unseen = 0.0
        self._states = np.zeros((dynamics.layout.local, DISCARDED_SAMPLES), dynamics.dtype, order="F")
        self._mixed = self._compressions = 0  # columns of the direct sample that are in the states already
        if stored:
            self._unseen, self._mixed, self._compressions = stored.facts["counts"]
            self._states[:] = read_state(dynamics, stored, "states", False)
        self._units = each_side(self._units_of_white_noise)
        self._is_white = self._units.map(lambda units: units is not None)
        self._fast = FastModes(*stored.facts["fast"]) if stored and stored.facts.get("fast") else None
        starts = self._stored_noise(stored) if stored else self._new_noise(cutoff / FIRST_CUTOFF)
        super().__init__([self._residual(adjoint, starts[adjoint]) for adjoint in SIDES])
        self.rate = self._fast.radius if self._fast else None
        if any(self._is_white):
            self.witness = self.residuals[not self._is_white.direct]
        elif not dynamics.spectrum.interval:
            self.witness = white_noise(dynamics, stored)

    @property
    def witnesses(self) -> list[Residual]:
        return [self.residuals[side] for side in SIDES if self._is_white[side]] or super().witnesses

    @property
    def _step_columns(self) -> int:
        """The most that one step adds: for two shifts, each with its conjugate."""
        return (4 if self._dynamics.is_real else 2) * self._width

    def _units_of_white_noise(self, adjoint: bool) -> Array | None:
        """Those in which that side's noise is at least standard normal, if it can stand for the witness."""
        dynamics = self._dynamics
        if dynamics.spectrum.interval or (sizes := self._task.forcings[adjoint].floor()) is None:
            return None
        is_algebraic = dynamics.algebraic.equations[adjoint][:, 0]
        largest = dynamics.comm.max(sizes[~is_algebraic].max(initial=0.0))
        sizes = np.where(is_algebraic, largest, sizes)
        if dynamics.comm.any(np.any(sizes <= _UNIFORM * largest)):
            return None
        return np.sqrt(self._width) / sizes

    def _new_noise(self, share: float) -> Pair[Array]:
        task = self._task
        if all(self._is_white):
            self._fast = FastModes.below(task, task.order.rank or EXPECTED_MODES, share)
        starts = each_side(lambda adjoint: np.array(noise(task, self._width, adjoint), order="F"))
        if self._fast:
            self._fast.filtered(task, starts, self._samples.map(lambda sample: sample.append))
        return starts

    def _stored_noise(self, stored: Archive) -> Pair[Array]:
        for adjoint in SIDES:
            self._samples[adjoint].append(read_state(self._dynamics, stored, f"sample{adjoint:d}", adjoint))
        return each_side(lambda adjoint: read_right_side(self._dynamics, stored, f"residual{adjoint:d}", adjoint))

    def _residual(self, adjoint: bool, R: Array) -> Residual:
        dynamics, sink = self._dynamics, self._samples[adjoint].append
        if not any(self._is_white):
            size = tall.norm(noise(self._task, self._width, adjoint), dynamics.comm)
            return Residual(dynamics, R, adjoint, _SAMPLED * size, sink, GOAL_ALONE * size)
        if not self._is_white[adjoint]:  # it only follows the other side
            return Residual(dynamics, R, adjoint, np.inf, sink)
        goal = witness_goal(self._width, dynamics.is_real, sum(self._is_white)) * (PASSED if self._fast else 1)
        return Residual(dynamics, R, adjoint, goal, sink, units=self._units[adjoint])

    def deflate(self, dynamics: Dynamics) -> bool:
        self._task, self._dynamics = self._task.on(dynamics), dynamics
        dynamics.unstable.remove_from(self._states, False)
        for adjoint in SIDES:
            dynamics.unstable.remove_from(self._samples[adjoint].array, adjoint)
        return super().deflate(dynamics)

    def review(self, factorisations: int, relaxed: bool) -> Status:
        variances = each_side(self._variances)
        hsv = self._compress()
        directions = self._samples.map(lambda sample: sample.finished())
        unseen = max(self._unseen, 2 * SCATTER * self._fast.largest_hsv if self._fast else 0)  # which needs no scatter
        self.scouted = Scouted(directions, hsv, unseen, variances, self._states)
        return Status.CONVERGED

    def _variances(self, adjoint: bool) -> Array:
        sample, E = self._samples[adjoint].array, self._dynamics.pencil.E
        total = np.zeros(len(sample))
        for start in range(0, sample.shape[1], _BLOCK):
            block = sample[:, start : start + _BLOCK]
            total += tall.row_squares(E(block, True) if adjoint else block)
        return total

    def after_step(self) -> None:
        if any(sample.count >= self._limit for sample in self._samples):
            self._compress()
            self._limit = max(self._limit, 2 * self._samples.direct.count)

    def _compress(self) -> Array:
        """Balanced truncation of the samples. Returns the HSVs that are kept."""
        new = self._samples.direct.array[:, self._mixed :]
        signs = np.random.default_rng([51, self._compressions]).choice([-1.0, 1.0], (new.shape[1], DISCARDED_SAMPLES))
        tall.subtract_product(self._states, new, signs.astype(new.dtype) / np.sqrt(DISCARDED_SAMPLES))
        found = Gramians.of(self._samples.direct.array, self._samples.adjoint.array, self._dynamics.pencil.E)
        wanted = max(self._task.wanted(found.hsv, False), 1)
        lowest = self._cutoff * found.hsv[wanted - 1] if wanted <= len(found.hsv) else 0
        count = min(int(np.sum(found.hsv > lowest)), self._most)
        self._unseen = max(self._unseen, float(found.hsv[count:].max(initial=0)))
        for adjoint in SIDES:
            self._samples[adjoint].transform(found.vectors[adjoint][:, :count])
        self._mixed, self._compressions = count, self._compressions + 1
        return found.hsv[:count]

    def state(self) -> State:
        dynamics = self._dynamics
        arrays = {"states": stored_state(dynamics, self._states, False)}
        for adjoint in SIDES:
            arrays[f"residual{adjoint:d}"] = stored_right_side(dynamics, self.residuals[adjoint].R, adjoint)
            arrays[f"sample{adjoint:d}"] = stored_state(dynamics, self._samples[adjoint].array, adjoint)
        counts = [self._unseen, self._mixed, self._compressions]
        return {"plan": [self._width, self._cutoff], "counts": counts, "fast": self._fast and list(self._fast)}, arrays
