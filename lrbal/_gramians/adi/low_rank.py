"""Low-rank factors of both gramians by ADI, until the Hankel singular values are accurate."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrbal._base import Array
from lrbal._gramians.adi.driver import drive
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.job import Job, Status
from lrbal._gramians.adi.residual import GOAL_ALONE, Residual
from lrbal._gramians.adi.sector import BeyondPorts
from lrbal._gramians.adi.witness import white_noise
from lrbal._gramians.factors import Gramians, Reduction, Solution
from lrbal._gramians.hsv_errors import ACCURACY, errors_from, residual_error, watched_count, watched_reduction
from lrbal._gramians.response_check import response_error
from lrbal._gramians.saving import WITNESS_NAME, read_right_side, read_state, stored_right_side, stored_state
from lrbal._gramians.task import Task, Unsettled, dense_seconds
from lrbal._model.dynamics import Dynamics
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall
from lrbal._storage.archive import Archive
from lrbal._storage.checkpoint import State
from lrbal._tuning import Tuning

# For the residual factors. A sweep over a known spectrum shrinks every mode alike, and needs less.
_FIRST_GOAL, _FIRST_SWEEP = 1e-6, 5e-5
_ALLOWED = ACCURACY / 5  # for each side, as the errors are estimates
# Compression costs more than it saves until each factor fills this share of the budget, or has many columns.
_FACTOR_SHARE, _CAPACITIES = 0.4, (128, 640)
_FACTORISATIONS_A_CHECK, _CHECKS = 15, (2, 6)  # frequencies of the check, so that it costs under a tenth of the run
_NAMES = Pair("Z", "L")


@dataclass(frozen=True)
class Rounds(Tuning):
    """Of lower goals, which together reach rounding."""

    most: int = 8
    # Each aims this far below what the estimate asks for, but takes neither a tiny nor a huge stride.
    undershoot: float = 0.3
    strides: tuple[float, float] = (1e-3, 0.2)


def low_rank_gramians(task: Task) -> Solution:
    """Collective."""
    terms = Terms("ADI", task.settings.max_steps, task.effort)
    dynamics, job = drive(partial(_LowRank, task), task.dynamics, terms, task.checkpoint, "adi").result()
    return Solution(dynamics, replace(job.gramians, history=job.history))


def _keep(task: Task, factor: tall.Columns, block: Array) -> None:
    """No method of the job: a cycle of references would hold the factors until Python next collects garbage."""
    if factor.count + block.shape[1] > factor.capacity:
        task.effort.spend(dense_seconds(min(factor.count, task.dynamics.layout.size), block.dtype))
    factor.append_compressing(block, task.dynamics.comm)


class _LowRank(Job):
    gramians: Gramians

    def __init__(self, task: Task, dynamics: Dynamics, stored: Archive | None) -> None:
        self.task, self.dynamics, layout = task.on(dynamics), dynamics, dynamics.layout
        column_bytes = layout.comm.size * np.diff(layout.offsets).max() * dynamics.dtype.itemsize
        capacity = int(np.clip(_FACTOR_SHARE * task.settings.budget(layout.comm) / column_bytes, *_CAPACITIES))
        self.factors = each_side(lambda _: tall.Columns(layout.local, dynamics.dtype, capacity))
        self._rounds = 0
        # In format 1 the goals were in other units, and the residuals had not always followed the witness.
        current = stored if stored and stored.version > 1 else None
        residuals = [self._residual(adjoint, stored, current) for adjoint in SIDES]
        was_given_up = dynamics.assumed_stable and current is not None and WITNESS_NAME not in current
        super().__init__(residuals)
        self._fast: BeyondPorts | None = None  # the modes that the witness lacks
        if not (dynamics.spectrum.interval or was_given_up):
            self._fast = BeyondPorts.of(dynamics, task.forcings.map(lambda forcing: forcing.columns(layout)))
            self.witness = white_noise(dynamics, stored, without=self._fast)
            self.rate = self._fast.decay if self._fast else None
        if stored:
            self.history = list(stored.facts["history"])

    def _residual(self, adjoint: bool, stored: Archive | None, current: Archive | None) -> Residual:
        dynamics, comm = self.dynamics, self.dynamics.comm
        R = dynamics.admissible(self.task.forcings[adjoint].columns(dynamics.layout), adjoint)
        R = R @ tall.significant_directions(R, comm)  # zero and repeated columns cost nothing
        size = tall.norm(R, comm)
        goal = (_FIRST_SWEEP if dynamics.spectrum.interval else _FIRST_GOAL) * size
        if stored:
            self.factors[adjoint].append(read_state(dynamics, stored, _NAMES[adjoint], adjoint))
            R = read_right_side(dynamics, stored, f"residual{adjoint:d}", adjoint)
        if current:
            goal = current.facts["goals"][adjoint]
        sink = partial(_keep, self.task, self.factors[adjoint])
        return Residual(dynamics, R, adjoint, goal, sink, GOAL_ALONE * size)

    def deflate(self, dynamics: Dynamics) -> bool:
        self.task, self.dynamics = self.task.on(dynamics), dynamics
        for adjoint in SIDES:
            driven = dynamics.admissible(self.task.forcings[adjoint].columns(dynamics.layout), adjoint)
            self.residuals[adjoint].start_from(tall.norm(driven, dynamics.comm))
            dynamics.unstable.remove_from(self.factors[adjoint].array, adjoint)
        return super().deflate(dynamics)

    def review(self, factorisations: int, relaxed: bool) -> Status:
        task = self.task
        self.gramians = Gramians.of(self.factors.direct.array, self.factors.adjoint.array, self.dynamics.pencil.E)
        hsv = self.gramians.hsv
        reduction = watched_reduction(task, self.gramians)
        excess = self._excess(reduction, hsv[: watched_count(task, hsv)])
        if not max(excess) <= 1:
            return self._lower_goals(excess, "the Hankel singular values did not settle")
        mismatch = residual_error(task, self.gramians, reduction)
        if mismatch and relaxed:  # no further step removes their error, as when the HSVs are small beside B and C
            return Status.TOO_ROUGH
        frequencies = int(np.clip(factorisations // _FACTORISATIONS_A_CHECK, *_CHECKS))
        mismatch = mismatch or response_error(task, reduction, hsv, frequencies)
        return self._lower_goals(Pair(np.inf, np.inf), mismatch) if mismatch else Status.CONVERGED

    def _lower_goals(self, excess: Pair[float], failure: str) -> Status:
        rounds, hsv = Rounds.in_force(), self.gramians.hsv
        self._rounds += 1
        if self._rounds == rounds.most:
            leading = self.gramians.reduction(min(2 * self.task.wanted(hsv), len(hsv)), self.dynamics).modes
            raise Unsettled(
                f"ADI made its residuals small, but {failure}. Lower `rank`, or try another `method`.", leading
            )
        for residual, ratio in zip(self.residuals, excess):
            if ratio > 1:  # errors go as the square of the residual factor
                residual.aim_lower(np.clip(rounds.undershoot / np.sqrt(ratio), *rounds.strides))
        if self.witness is not None:  # it sees the parts that the others' units hide
            self.witness.aim_lower(max(rounds.strides))
        return Status.GOALS_LOWERED

    def _excess(self, reduction: Reduction, hsv: Array) -> Pair[float]:
        """For each gramian, the largest error that its residual leaves in the given HSVs, over what is allowed."""

        def projected(adjoint: bool) -> Array:
            R = tall.inner(reduction.modes.opposite(adjoint), self.residuals[adjoint].R, self.dynamics.comm)
            return R @ R.conj().T

        errors = errors_from(self.dynamics, reduction, each_side(projected), hsv)
        unprobed = 0.0
        if self._fast and len(hsv):
            unprobed = self._fast.largest_hsv(self.dynamics, each_side(lambda side: self.residuals[side].R)) / hsv[-1]
        return errors.map(lambda side: float(side.max(initial=unprobed)) / _ALLOWED)

    def state(self) -> State:
        dynamics = self.dynamics
        arrays = {}
        for adjoint in SIDES:
            arrays[_NAMES[adjoint]] = stored_state(dynamics, self.factors[adjoint].array, adjoint)
            arrays[f"residual{adjoint:d}"] = stored_right_side(dynamics, self.residuals[adjoint].R, adjoint)
        return {"goals": [residual.goal for residual in self.residuals], "history": self.history}, arrays
