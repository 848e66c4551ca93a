"""The choice of method, and balancing a system by it. Everything here is collective."""

from dataclasses import replace
from functools import partial

import numpy as np

from lrbal._backends.solver_choice import SolverChoice
from lrbal._balancing.reduced_plant import Covariance, ReducedPlant
from lrbal._balancing.square_root import reduced_plant
from lrbal._balancing.whole_gramian import of_model
from lrbal._base import ConvergenceError, InputError, log
from lrbal._gramians.adi.low_rank import low_rank_gramians
from lrbal._gramians.dense.full_factors import dense_bytes, dense_gramians, has_room, require_room
from lrbal._gramians.factors import Solution
from lrbal._gramians.hsv_errors import splitting_error
from lrbal._gramians.projection.leading_modes import projected_gramians
from lrbal._gramians.task import Effort, Task, Unsettled, dense_seconds
from lrbal._model.condensation import Condensation
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._model.opened import Opened
from lrbal._model.record import Model
from lrbal._pair import SIDES, Pair, each_side
from lrbal._settings import SIGN_ADVICE, Band, Order, Settings
from lrbal._snapshots.impulse import simulated_gramians
from lrbal._storage.checkpoint import Checkpoint

# Up to here a Schur form takes about a second, and nothing about the spectrum can slow it.
_DENSE_STATES = 500
_LAST_RESORT_STATES = 6000  # up to here it takes minutes, which is better than no result
_PATIENCE = 0.4  # of the dense method's cost: what an iteration may spend before it gives way
_LEAST_PATIENCE = 1.5  # nominal seconds, which nobody minds
_WIDEST_ADI = 2000  # columns; the factors would be as large as dense gramians
_SOLVERS_HELD, _USUAL_COLUMNS = 3, 400  # at the peak of an iterative method: shifts, and vectors of states
_MOST_HANDED_ON = 200  # modes of ADI that the projection starts from
_SEEN_COLUMNS = 4  # of the observability gramian's factor, which show how much of the output is still to come


def _by_adi(task: Task) -> Solution:
    """ADI covers all frequencies. For a band, the projection goes on from its modes."""
    dynamics, found = solution = low_rank_gramians(task)
    if task.band is None:
        return solution
    modes = each_side(lambda adjoint: found.modes(min(len(found.hsv), _MOST_HANDED_ON), adjoint))
    return projected_gramians(replace(task.on(dynamics), start=modes))


_METHODS = {
    "dense": dense_gramians,
    "adi": _by_adi,
    "matrix-free": projected_gramians,
    "snapshots": simulated_gramians,
}


def opened(condensation: Condensation, settings: Settings, takes_marginal: bool = False) -> Opened:
    """A context manager. What cannot work is refused before anything is factored."""
    model = condensation.model
    if settings.method != "snapshots" and settings.shapes_a_simulation:
        raise InputError("the step, the horizon and the output modes belong to `method='snapshots'`; add that.")
    if settings.method == "dense":
        require_room(model.states.size, model.dtype.itemsize, model.comm)
    return Opened(condensation, settings, takes_marginal)


def choose(system: Opened, settings: Settings) -> str:
    """What `auto` starts with."""
    if settings.method != "auto":
        return settings.method
    if system.model.states.size <= _DENSE_STATES:
        return "dense"
    return iterative(system.ports.forcings, settings.band)


def expected_memory(model: Model, choice: SolverChoice | None, method: str) -> int:
    """Bytes over all ranks for about ten modes, to a factor of two or so."""
    n, itemsize = model.states.size, model.dtype.itemsize
    if method == "dense":
        return dense_bytes(n, itemsize)
    solvers = _SOLVERS_HELD * choice.nbytes if choice else 0
    return int(solvers + _USUAL_COLUMNS * n * itemsize)


def iterative(forcings: Pair[Forcing], band: Band | None = None) -> str:
    return "adi" if band is None and all(forcing.narrow for forcing in forcings) else "matrix-free"


def gramians(task: Task, first: str) -> tuple[Solution, str]:
    """By the method `first`; with `auto`, by another if that gives up. Also says which gave the result.

    Here the task's forcings, and the gramians, are in the user's units.
    """
    dynamics = task.dynamics
    if first == "adi" and max(_widths(task)) > _WIDEST_ADI:
        inputs, outputs = _widths(task)
        raise InputError(
            f"ADI needs few inputs and outputs, but there are {inputs} and {outputs}; use `method='matrix-free'`."
        )
    task = task.in_scaled_units()
    waiting = _in_turn(task, first)
    failures: list[Unsettled] = []
    while waiting:
        method = waiting.pop(0)
        log.info("balancing %d states by the %s method, with %s", dynamics.layout.size, method, dynamics.pencil.solver)
        patience = max(_PATIENCE * dense_seconds(dynamics.layout.size, dynamics.dtype), _LEAST_PATIENCE)
        try:
            solution = _METHODS[method](replace(task, effort=Effort(patience if "dense" in waiting else np.inf)))
            if mixed := splitting_error(task.on(solution.dynamics), solution.gramians):
                raise Unsettled(f"{mixed}. Make the fastest states algebraic, or try another `method`.")
        except Unsettled as failure:
            log.info("the %s method gives %s: %s", method, f"way to {waiting[0]}" if waiting else "up", failure)
            failures.append(failure.with_traceback(None))  # which would hold the method's arrays
            task = replace(task, start=failure.factors)
            continue
        found = solution.gramians
        for adjoint in SIDES:
            dynamics.scaling.restore(found.factors[adjoint], adjoint)
        if found.discarded is not None:
            dynamics.scaling.restore(found.discarded, False)
        return solution, method
    if dynamics.spectrum.has_wrong_sign():
        raise InputError(f"the system has too many unstable modes to split off. {SIGN_ADVICE}")
    raise ConvergenceError(str(failures[-1]))


def _in_turn(task: Task, first: str) -> list[str]:
    """The methods to try. One that gave way to the dense method has another turn if that fails."""
    if task.settings.method != "auto":
        return [first]
    usual = iterative(task.forcings, task.band)
    others = ["matrix-free"] if usual == "adi" else ["adi"] if max(_widths(task)) <= _WIDEST_ADI else []
    if first == "dense":
        return ["dense", usual, *others]
    if has_last_resort(task.dynamics):
        return [usual, "dense", usual, *others]
    return [usual, *others]


def has_last_resort(dynamics: Dynamics) -> bool:
    """Whether the dense method can step in."""
    n = dynamics.layout.size
    return n <= _LAST_RESORT_STATES and has_room(n, dynamics.dtype.itemsize, dynamics.comm)


def _widths(task: Task) -> Pair[int]:
    n = task.dynamics.layout.size
    return task.forcings.map(lambda forcing: n if forcing.root is None else forcing.root.columns.size)


def solve(system: Opened, order: Order, settings: Settings, checkpoint: Checkpoint, first: str) -> tuple[Solution, str]:
    """`gramians` for the system's own inputs and outputs."""
    return gramians(Task(system.dynamics, system.ports.forcings, order, settings, checkpoint), first)


def balance_model(
    condensation: Condensation, order: Order, settings: Settings, checkpoint: Checkpoint | None = None
) -> ReducedPlant:
    checkpoint = checkpoint or Checkpoint(None, condensation.model.comm)
    with checkpoint.catching_signals(), opened(condensation, settings) as system:
        if condensation.changes_gramians:
            checkpoint.named("condensed")
        solution, method = solve(system, order, settings, checkpoint, choose(system, settings))
        return plant_from(system, solution, order, settings, method)


def plant_from(system: Opened, solution: Solution, order: Order, settings: Settings, method: str) -> ReducedPlant:
    """With a way back to the system, if the method gave only the leading part of the gramian."""
    seen = solution.gramians.factors.adjoint[:, : 0 if solution.gramians.is_whole else _SEEN_COLUMNS].copy()
    plant = reduced_plant(system, solution, order, method, settings.band)
    if solution.gramians.is_whole or settings.band:
        return plant
    return replace(plant, covariance=Covariance(plant.output, partial(of_model, system.condensation, seen, settings)))
