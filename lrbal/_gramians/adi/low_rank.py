"""Low-rank factors of both gramians by ADI, until the Hankel singular values are accurate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lrbal._base import Array, log
from lrbal._gramians.adi.iteration import FoundUnstable, Iteration
from lrbal._gramians.adi.probe import white_noise
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.factors import Gramians, Reduction
from lrbal._gramians.hsv_errors import ACCURACY, errors_from, residual_error, watched_count, watched_reduction
from lrbal._gramians.response_check import response_error
from lrbal._gramians.task import Task, Unsettled, dense_seconds
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall
from lrbal._storage.archive import Archive
from lrbal._storage.checkpoint import State

# For the residual factors. A sweep over a known spectrum shrinks every mode alike, and needs less.
_FIRST_GOAL, _FIRST_SWEEP = 1e-6, 5e-5
_ROUNDS = 8  # of lower goals, which together reach rounding
# Each aims this far below what the estimate asks for, but takes neither a tiny nor a huge stride.
_UNDERSHOOT, _STRIDES = 0.3, (1e-3, 0.2)
_ALLOWED = ACCURACY / 5  # for each side, as the errors are estimates
# Compression costs more than it saves until each factor fills this share of the budget, or has many columns.
_FACTOR_SHARE, _CAPACITIES = 0.4, (128, 640)
_WITHOUT_PROBE = 1e-6  # of the goals, where nothing else shows that weakly driven modes are damped
_FACTORISATIONS_A_CHECK, _CHECKS = 15, (2, 6)  # frequencies of the check, so that it costs under a tenth of the run
_NAMES = Pair("Z", "L")


class _TooRough(Exception):
    """Relaxed solves have left an error that no further step removes, as when the HSVs are small beside B and C."""


def low_rank_gramians(task: Task) -> Gramians:
    """Also splits off the unstable modes. Collective."""
    with task.checkpoint.resume("adi") as stored:
        run = _Run(task, stored, relaxes=True)
    while True:
        try:
            return run.converge()
        except FoundUnstable:
            run = _Run(task, None, run.iteration.relaxes)
        except _TooRough:
            log.info("ADI starts again, with tighter solves")
            run = _Run(task, None, relaxes=False)


def _keep(task: Task, factor: tall.Columns, block: Array) -> None:
    """No method of the run: a cycle of references would hold the factors until Python next collects garbage."""
    if factor.count + block.shape[1] > factor.capacity:
        task.effort.spend(dense_seconds(min(factor.count, task.dynamics.layout.size), block.dtype))
    factor.append_compressing(block, task.dynamics.comm)


class _Run:
    def __init__(self, task: Task, stored: Archive | None, relaxes: bool) -> None:
        self.task, self.dynamics, layout = task, task.dynamics, task.dynamics.layout
        column_bytes = layout.comm.size * np.diff(layout.offsets).max() * self.dynamics.dtype.itemsize
        capacity = int(np.clip(_FACTOR_SHARE * task.settings.budget(layout.comm) / column_bytes, *_CAPACITIES))
        self.factors = each_side(lambda _: tall.Columns(layout.local, self.dynamics.dtype, capacity))
        history: Sequence[float] = ()
        if stored:
            self.dynamics.restore(stored)
            history = stored.facts["history"]
        # In format 1 the goals were in other units, and the residuals had not always followed the probe.
        current = stored if stored and stored.version > 1 else None
        self.residuals = each_side(lambda adjoint: self._residual(adjoint, stored, current))
        self.probe = None
        if not self.dynamics.interval and (current is None or "probe" in current):
            self.probe = white_noise(self.dynamics, current)
        self.iteration = Iteration(self.dynamics, task.settings.max_steps, task.effort, history, relaxes=relaxes)

    def _residual(self, adjoint: bool, stored: Archive | None, current: Archive | None) -> Residual:
        dynamics, comm = self.dynamics, self.dynamics.comm
        R = dynamics.admissible(self.task.forcings[adjoint].columns(dynamics.layout), adjoint)
        R = R @ tall.significant_directions(R, comm)  # zero and repeated columns cost nothing
        goal = (_FIRST_SWEEP if dynamics.interval else _FIRST_GOAL) * tall.norm(R, comm)
        if stored:
            self.factors[adjoint].append(dynamics.read_state(stored, _NAMES[adjoint], adjoint))
            R = dynamics.read_right_side(stored, f"residual{adjoint:d}", adjoint)
        if current:
            goal = current.facts["goals"][adjoint]
        return Residual(dynamics, R, adjoint, goal, partial(_keep, self.task, self.factors[adjoint]))

    def converge(self) -> Gramians:
        """Raises FoundUnstable and _TooRough."""
        dynamics, task, gramians = self.dynamics, self.task, None
        failure = "the Hankel singular values did not settle"
        for _ in range(_ROUNDS):
            self._iterate()
            gramians = Gramians.of(self.factors.direct.array, self.factors.adjoint.array, dynamics.pencil.E)
            hsv = gramians.hsv
            reduction = watched_reduction(task, gramians)
            excess = self._excess(reduction, hsv[: watched_count(task, hsv)])
            if max(excess) <= 1:
                frequencies = int(np.clip(self.iteration.factorisations // _FACTORISATIONS_A_CHECK, *_CHECKS))
                mismatch = residual_error(task, gramians, reduction)
                if mismatch and self.iteration.relaxes and dynamics.pencil.iterates:
                    raise _TooRough
                mismatch = mismatch or response_error(task, reduction, hsv, frequencies)
                if mismatch is None:
                    task.checkpoint.save("adi", *self._state())
                    return replace(gramians, history=self.iteration.history)
                failure, excess = mismatch, Pair(np.inf, np.inf)
            for residual, ratio in zip(self.residuals, excess):
                if ratio > 1:  # errors go as the square of the residual factor
                    residual.aim_lower(np.clip(_UNDERSHOOT / np.sqrt(ratio), *_STRIDES))
            if self.probe is not None:  # it sees the parts that the others' units hide
                self.probe.aim_lower(_STRIDES[1])
        assert gramians is not None
        leading = gramians.reduction(min(2 * task.wanted(gramians.hsv), len(gramians.hsv)), dynamics).modes
        raise Unsettled(f"ADI made its residuals small, but {failure}. Lower --rank, or try another --method.", leading)

    def _iterate(self) -> None:
        def offer() -> None:
            self.task.checkpoint.offer("adi", self._state)

        with self.iteration:  # on leaving, it makes room for the modes
            if not self.iteration.run(list(self.residuals), "ADI", offer, self.probe):
                self.probe = None
                for residual in self.residuals:
                    residual.lower_goal(_WITHOUT_PROBE)
                self.iteration.run(list(self.residuals), "ADI", offer)
        self.dynamics.certify()

    def _excess(self, reduction: Reduction, hsv: Array) -> Pair[float]:
        """For each gramian, the largest error that its residual leaves in the given HSVs, over what is allowed."""

        def projected(adjoint: bool) -> Array:
            R = tall.inner(reduction.modes.opposite(adjoint), self.residuals[adjoint].R, self.dynamics.comm)
            return R @ R.conj().T

        errors = errors_from(self.dynamics, reduction, each_side(projected), hsv)
        return errors.map(lambda side: float(side.max(initial=0)) / _ALLOWED)

    def _state(self) -> State:
        dynamics = self.dynamics
        arrays = dynamics.saved()
        for adjoint in SIDES:
            arrays[_NAMES[adjoint]] = dynamics.stored_state(self.factors[adjoint].array, adjoint)
            arrays[f"residual{adjoint:d}"] = dynamics.stored_right_side(self.residuals[adjoint].R, adjoint)
        if self.probe is not None:
            arrays["probe"] = dynamics.stored_right_side(self.probe.R, False)
        return {"goals": [residual.goal for residual in self.residuals], "history": self.iteration.history}, arrays
