"""Empirical gramians from impulse responses that lrbal simulates itself.

The scheme is the implicit midpoint rule, whose exact discrete adjoint is the same rule for the adjoint
system. Its midpoint values, weighted by the root of the step, are the blocks of ADI with the shift
−2 / step. So the step sets how fast the responses decay, and adds no error of its own.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from lrbal._base import Array, ConvergenceError, InputError
from lrbal._gramians.adi.driver import shrink
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.adi.step import FactoredSteps
from lrbal._gramians.adi.witness import certified, white_noise
from lrbal._gramians.factors import WATCHED, Gramians, Solution
from lrbal._gramians.response_check import response_error
from lrbal._gramians.saving import (
    read_right_side,
    read_state,
    stored_right_side,
    stored_state,
)
from lrbal._gramians.task import Task
from lrbal._model.forcing import Forcing
from lrbal._parallel import machine, tall
from lrbal._parallel.comm import Comm
from lrbal._progress import progress, share_of_digits
from lrbal._snapshots.decay import warn_too_short
from lrbal._snapshots.leading_svd import GRAM_NOISE
from lrbal._storage.checkpoint import State

DECAYED = 1e-6  # of the first state's norm
OUTPUT_ENERGY = 1 - 1e-9  # that output projection keeps
_STEP_RATIO = 4.0  # between the lengths of the steps, so that few factorisations serve
# |λ| step / 2 for what dominates the state. It decays fastest where that is 1, and the step changes outside this range.
_TOO_SHORT, _TOO_LONG = 0.4, 2
_FEWEST_STEPS = 20  # in a given horizon, so that the last does not overshoot it by much
_CLEAN_EVERY = 32  # steps, between which rounding along an unstable mode grows little
_FREQUENCIES = 3  # at which the result is checked
_PROJECTION_ERROR = 1e-3  # of the largest HSV: what output projection may leave out of a response
_FIRST_CAPACITY = 256  # snapshots, before they are first compressed


def simulated_gramians(task: Task) -> Solution:
    """Collective."""
    dynamics, forcings, settings = task.dynamics, task.forcings, task.settings
    if not any(forcing.narrow for forcing in forcings):
        raise InputError(
            "impulse responses need few inputs or few outputs, but this system is forced and observed at many "
            "places; give B or C, or use `method='matrix-free'`."
        )
    if dynamics.discrete and (settings.step or settings.horizon):
        raise InputError("a step or a horizon can be given only in continuous time; leave them out.")
    dynamics = certified(task)
    task = task.on(dynamics)
    first = not forcings.direct.narrow  # the side whose runs do not depend on the other's
    history: list[float] = []
    steps = FactoredSteps(dynamics, settings.budget(dynamics.comm) / 2)
    known = _simulate(task, steps, forcings[first].columns(dynamics.layout), first, history)
    other = forcings.opposite(first)
    if other.narrow and not settings.output_modes:
        start = other.columns(dynamics.layout)
    else:
        start = _output_projection(known, other, settings.output_modes, dynamics.comm)
    later = _simulate(task, steps, start, not first, history)
    steps.close()
    Z, L = (later, known) if first else (known, later)
    gramians = Gramians.of(Z, L, dynamics.pencil.E)
    if not (settings.horizon or settings.output_modes):  # which the user has accepted an error for
        hsv = gramians.hsv
        reduction = gramians.reduction(int(np.sum(hsv > WATCHED * hsv.max(initial=0))), dynamics)
        failure = response_error(task, reduction, hsv, _FREQUENCIES, _PROJECTION_ERROR)
        if failure:
            raise ConvergenceError(f"the simulated responses miss part of the system: {failure}. Use `method='auto'`.")
    return Solution(dynamics, replace(gramians, complete=False, history=history, is_whole=not first))


def _output_projection(snapshots: Array, outputs: Forcing, count: int | None, comm: Comm) -> Array:
    """Start vectors for one run for each POD mode of the outputs (Rowley 2005)."""
    image = outputs.gram(snapshots)
    G = tall.inner(snapshots, image, comm)
    energy, V = comm.decide(lambda: la.eigh(G))
    energy, V = energy[::-1], V[:, ::-1]
    count = count or int(np.searchsorted(np.cumsum(energy), OUTPUT_ENERGY * energy.sum())) + 1
    count = min(count, int(np.sum(energy > GRAM_NOISE * energy.max(initial=0))))
    return image @ (V[:, :count] / np.sqrt(energy[:count]))


@machine.one_thread()
def _simulate(task: Task, steps: FactoredSteps, start: Array, adjoint: bool, history: list[float]) -> Array:
    """A factor of the sum of the snapshots' outer products. Appends to `history`."""
    dynamics, settings, checkpoint = task.dynamics, task.settings, task.checkpoint
    comm, layout = dynamics.comm, dynamics.layout
    name = "the adjoint response" if adjoint else "the direct response"
    stage = f"impulse-{int(adjoint)}-{settings.step}-{settings.horizon}-{settings.output_modes}"
    state = dynamics.admissible(start, adjoint)
    snapshots = tall.Columns(layout.local, dynamics.dtype, _FIRST_CAPACITY)
    goal = DECAYED * tall.norm(state, comm)
    first_step, horizon = settings.step or 2 / dynamics.spectrum.rate, settings.horizon or np.inf
    # The step is first_step · ratio^level. `energy` is the integral so far.
    level, times, energy = 0, [0.0], [0.0]
    with checkpoint.resume(stage) as stored:
        if stored:
            level, times, energy = (stored.facts[key] for key in ("level", "times", "energy"))
            state = read_right_side(dynamics, stored, "state", adjoint)
            snapshots.append(read_state(dynamics, stored, "snapshots", adjoint))

    def saved() -> State:
        arrays = {
            "state": stored_right_side(dynamics, state, adjoint),
            "snapshots": stored_state(dynamics, snapshots.array, adjoint),
        }
        return {"level": level, "times": times, "energy": energy}, arrays

    while (size := tall.norm(state, comm)) > goal and times[-1] < horizon * (1 - 1e-9):
        if len(times) > settings.max_steps:
            raise ConvergenceError(
                f"{name} has not decayed in {settings.max_steps} steps; raise `step` or `max_steps`."
            )
        length = first_step * _STEP_RATIO**level
        shift = dynamics.safe_shift(-2 / length)
        step = steps.of(shift)
        following = state.copy(order="F")
        (snapshot,) = step.advance(following, step.solve(state, adjoint), adjoint)
        following *= -1  # ADI's residual is the next state with its sign changed
        snapshots.append_compressing(snapshot, comm)
        times.append(times[-1] - 2 / shift.real)
        energy.append(energy[-1] + tall.norm(snapshot, comm) ** 2)
        change = tall.norm(following - state, comm) / max(tall.norm(following + state, comm), 1e-300)
        capped = settings.step is not None and level == 0
        if change > _TOO_LONG:
            level -= 1
        elif change < _TOO_SHORT and not capped and _FEWEST_STEPS * _STEP_RATIO * length < horizon:
            level += 1
        state = dynamics.admissible(following, adjoint) if len(times) % _CLEAN_EVERY == 0 else following
        history.append(size / goal)
        detail = f"time {times[-1]:.4g}, state {DECAYED * size / goal:.0e} of the first"
        progress(name, share_of_digits(1 / DECAYED, size / goal), detail)
        checkpoint.offer(stage, saved)
    if size > goal:
        warn_too_short(name, np.array(times), np.array(energy))
    checkpoint.save(stage, *saved())
    if not settings.horizon:
        _add_the_rest(task, state, adjoint, snapshots)
    snapshots.compress(comm)
    return snapshots.array


def _add_the_rest(task: Task, state: Array, adjoint: bool, snapshots: tall.Columns) -> None:
    """A state that looks small may hold a slow or lightly damped mode that adds up. ADI's steps finish it."""
    dynamics, comm = task.dynamics, task.dynamics.comm
    sink = partial(snapshots.append_compressing, comm=comm)
    rest = Residual(dynamics, state, adjoint, np.inf, sink, goal_alone=DECAYED * tall.norm(state, comm))
    shrink([rest], dynamics, Terms("the rest of the response", task.settings.max_steps), white_noise(dynamics))
