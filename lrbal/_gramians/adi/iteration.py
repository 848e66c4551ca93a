"""The ADI loop, which shrinks several residuals, direct and adjoint, with one factorisation a shift."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from lrbal._backends.factor import KRYLOV_TOLERANCE, Singular
from lrbal._base import Array
from lrbal._gramians.adi.hunt import Hunt
from lrbal._gramians.adi.job import Job, Status
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.adi.shift_rule import ShiftRule
from lrbal._gramians.adi.step import Step
from lrbal._gramians.adi.watch import Patience, Watch
from lrbal._gramians.task import Effort, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._pair import each_side
from lrbal._parallel import machine
from lrbal._progress import progress, share_of_digits


@dataclass(frozen=True)
class Terms:
    """On which ADI works."""

    name: str  # for the progress log
    max_steps: int
    effort: Effort = field(default_factory=Effort)
    slack: float = 0.0  # the share of a goal that iterative solves may leave, where the gramians need only be rough
    relaxes: bool = True  # whether those solves get rougher as the residuals shrink
    patience: Patience = field(default_factory=Patience)


class Iteration:
    """For the driver alone. Collective throughout."""

    def __init__(self, dynamics: Dynamics, job: Job, terms: Terms, rule: ShiftRule) -> None:
        self._dynamics, self._job, self._terms, self._rule = dynamics, job, terms, rule
        self.steps = 0

    @machine.one_thread()
    def run(self, hunt: Hunt, after_step: Callable[[], None]) -> Status:
        """Until every residual is small. Raises FoundUnstable."""
        job, rule, witness = self._job, self._rule, self._job.separate_witness
        residuals = [*job.residuals, witness] if witness else job.residuals
        optional_witness = witness if self._dynamics.assumed_stable else None
        watch = Watch(self._terms.patience, rule.regions, self.steps)
        while steering := _not_small(residuals):
            watch.see(steering, rule.regions)
            if optional_witness and watch.gives_up_on(optional_witness, steering, self.steps):
                return Status.WITNESS_GIVEN_UP
            if watch.has_stalled:
                return Status.STALLED
            if self.steps >= self._terms.max_steps:
                return Status.OUT_OF_STEPS
            following = residuals if _not_small(job.witnesses) else steering
            for step in rule.steps(steering, _columns(following), watch, hunt):
                # A sweep is finished for all: its last shifts serve slow modes that the norm hardly shows.
                all_follow = rule.sweeps or _not_small(job.witnesses)
                self._advance(residuals if all_follow else _not_small(residuals), step, hunt)
                self._report(residuals)
                after_step()
                if not (rule.sweeps or _not_small(residuals)) or watch.has_surprise(steering):
                    break
        return Status.CONVERGED

    def _advance(self, residuals: list[Residual], step: Step, hunt: Hunt) -> None:
        self.steps += 1
        self._terms.effort.spend_on_solves(self._dynamics.layout.size, _columns(residuals))
        groups = each_side(lambda side: [own for own in residuals if (own.adjoint and not step.is_hermitian) == side])
        try:
            together = step.factors.is_reentrant and all(groups)
            blocks = machine.on_both_sides(lambda side: self._advance_together(groups[side], step), together)
        except Singular:  # multigrid notices only in a solve that minus its shift is an eigenvalue
            shift = step.shifts[0]
            hunt.examine(complex(-shift))
            raise Unsettled(
                f"A + pE is singular at p = {shift:.3g}; move the spectrum with `System.shifted`."
            ) from None
        for residual, new in zip([*groups.direct, *groups.adjoint], [*blocks.direct, *blocks.adjoint]):
            residual.hand_on(new)

    def _advance_together(self, group: list[Residual], step: Step) -> list[list[Array]]:
        """The new blocks of each one's factor."""
        if not group:
            return []
        terms, blocks = self._terms, [residual.R for residual in group]
        tolerance = min(residual.tolerance(terms.slack) for residual in group) if terms.relaxes else KRYLOV_TOLERANCE
        solved = step.solve(np.hstack(blocks) if len(blocks) > 1 else blocks[0], group[0].adjoint, tolerance)
        starts = np.cumsum([0, *(R.shape[1] for R in blocks)])
        return [
            residual.advance(step, [X[:, start:stop] for X in solved], not (self._rule.sweeps or residual.only_follows))
            for residual, (start, stop) in zip(group, pairwise(starts))
        ]

    def _report(self, residuals: list[Residual]) -> None:
        history = self._job.history
        history.append(max(residual.excess for residual in residuals))
        detail = f"step {self.steps}, residual {history[-1]:.0e} times its goal"
        progress(self._terms.name, share_of_digits(max(history), history[-1]), detail)


def _not_small(residuals: list[Residual]) -> list[Residual]:
    return [residual for residual in residuals if not residual.is_small]


def _columns(residuals: list[Residual]) -> int:
    return sum(residual.R.shape[1] for residual in residuals)
