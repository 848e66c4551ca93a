"""The one way to run ADI. It owns the restarts, the witness's fate and the checkpoints. Everything is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from lrbal._base import log
from lrbal._gramians.adi.hunt import FoundUnstable, Hunt
from lrbal._gramians.adi.iteration import Iteration, Terms
from lrbal._gramians.adi.job import Job, Status
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.adi.shift_rule import ShiftRule
from lrbal._gramians.adi.unstable_search import require_regular
from lrbal._gramians.saving import WITNESS_NAME, deflated_as_stored, stored_right_side, stored_unstable_modes
from lrbal._gramians.task import OutOfSteps, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._storage.archive import Archive
from lrbal._storage.checkpoint import Checkpoint, State

J = TypeVar("J", bound=Job)


@dataclass(frozen=True)
class Outcome(Generic[J]):
    """The only way to the work of a run is `result`, which raises unless it has converged."""

    status: Status
    steps: int
    _dynamics: Dynamics
    _job: J

    def result(self) -> tuple[Dynamics, J]:
        """The dynamics without their unstable modes, and the finished job."""
        if self.status is Status.CONVERGED:
            return self._dynamics, self._job
        residuals = filter(None, [*self._job.residuals, self._job.witness])
        message = (
            f"ADI did not converge: after {self.steps} steps a residual is "
            f"{max(residual.excess for residual in residuals):.1e} times its goal. The system may be barely "
            "damped, or unstable. Raise `max_steps`, damp it with `System.shifted`, "
            "or use `method='dense'` if it is small."
        )
        if self.status is Status.OUT_OF_STEPS:
            raise OutOfSteps(message)
        require_regular(self._dynamics, 0.0)
        raise Unsettled(message)


def drive(
    start: Callable[[Dynamics, Archive | None], J],
    dynamics: Dynamics,
    terms: Terms,
    checkpoint: Checkpoint | None = None,
    stage: str = "",
) -> Outcome[J]:
    """`start` makes the job for some dynamics: from what the checkpoint has for that stage, or afresh."""
    checkpoint = checkpoint or Checkpoint(None, dynamics.comm)
    with checkpoint.resume(stage) as stored:
        dynamics = deflated_as_stored(dynamics, stored)
        job = start(dynamics, stored)
    while True:
        try:
            outcome = _converge(dynamics, job, terms, checkpoint, stage)
            if outcome.status is not Status.TOO_ROUGH:
                return outcome
            log.info("ADI starts again, with tighter solves")
            terms = replace(terms, relaxes=False)
            dynamics = dynamics.proved()
        except FoundUnstable as found:
            dynamics = found.dynamics
            if job.deflate(dynamics):
                continue
            log.info("ADI starts again, as the unstable modes have drowned the others")
        job = start(dynamics, None)


def shrink(residuals: list[Residual], dynamics: Dynamics, terms: Terms, witness: Residual | None = None) -> None:
    """For residuals whose sinks cannot start again, which certified dynamics never ask for. Raises if it fails."""
    assert dynamics.certified
    drive(lambda *_: Job(residuals, witness), dynamics, terms).result()


def _converge(dynamics: Dynamics, job: J, terms: Terms, checkpoint: Checkpoint, stage: str) -> Outcome[J]:
    """Raises FoundUnstable."""
    rule = ShiftRule(dynamics, terms.effort, job.rate)
    iteration, hunt = Iteration(dynamics, job, terms, rule), Hunt(dynamics, rule.close)
    state = partial(_state, dynamics, job)

    def after_step() -> None:
        job.after_step()
        checkpoint.offer(stage, state)

    while True:
        try:
            status = iteration.run(hunt, after_step)
        except (FoundUnstable, Unsettled):  # others may not have reached every rank, and close the pencil
            rule.close()
            raise
        if status is Status.WITNESS_GIVEN_UP:
            job.witness = None
            for residual in job.residuals:
                residual.do_without_witness()
            continue
        rule.close()  # which makes room for the review
        if status is Status.CONVERGED:
            dynamics = dynamics.proved() if job.witness else dynamics
            hunt = Hunt(dynamics, rule.close)
            status = job.review(len(rule.used), job.was_deflated or (terms.relaxes and dynamics.pencil.iterates))
        if status is Status.CONVERGED and checkpoint.folder:
            checkpoint.save(stage, *state())
        if status is not Status.GOALS_LOWERED:
            return Outcome(status, iteration.steps, dynamics, job)


def _state(dynamics: Dynamics, job: Job) -> State:
    facts, arrays = job.state()
    if witness := job.separate_witness:
        arrays[WITNESS_NAME] = stored_right_side(dynamics, witness.R, False)
    return facts, stored_unstable_modes(dynamics) | arrays
