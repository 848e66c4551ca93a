"""The choice of method, and balancing a system by it. Everything here is collective."""

from dataclasses import replace
from functools import partial

import numpy as np

from lrbal._balancing.balanced import Balanced
from lrbal._balancing.square_root import balanced
from lrbal._balancing.whole_gramian import of_model
from lrbal._base import Array, ConvergenceError, InputError, log
from lrbal._gramians.adi.low_rank import low_rank_gramians
from lrbal._gramians.dense.full_factors import dense_bytes, dense_gramians, has_room, require_room
from lrbal._gramians.factors import Gramians, Solution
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
from lrbal._vibration import Projected, projected

# Up to here a Schur form takes about a second, and nothing about the spectrum can slow it.
_DENSE_STATES = 500
_LAST_RESORT_STATES = 6000  # up to here it takes minutes, which is better than no result
_PATIENCE = 0.4  # of the dense method's cost: what an iteration may spend before it gives way
_LEAST_PATIENCE = 1.5  # nominal seconds, which nobody minds
_WIDEST_ADI = 2000  # columns; the factors would be as large as dense gramians
_SOLVERS_HELD, _USUAL_COLUMNS = 3, 400  # at the peak of an iterative method: shifts, and vectors of states
_MOST_HANDED_ON = 200  # modes of ADI that the projection starts from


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


def opened(model: Model, settings: Settings, modes: Projected | None = None, takes_marginal: bool = False) -> Opened:
    """A context manager. What cannot work is refused before anything is factored."""
    if settings.method != "snapshots" and settings.shapes_a_simulation:
        raise InputError("the step, the horizon and the output modes belong to --method snapshots; add that.")
    if settings.method == "dense" and modes is None:
        require_room(model.states.size, model.dtype.itemsize, model.comm)
    return Opened(Condensation(model, None if modes is None else modes.step), settings, takes_marginal)


def needed_modes(model: Model, order: Order, settings: Settings) -> Projected | None:
    """Those of a structure that its first-order matrices do not describe in full."""
    if model.structure is None or not model.structure.needs_modes:
        return None
    return projected(model, order, settings, _all_hsvs)


def _all_hsvs(small: Model, band: Band | None) -> Array:
    settings = Settings("dense", "scipy", band=band)
    with opened(small, settings) as system:
        task = Task(system.dynamics, system.ports.forcings, Order(1), settings, Checkpoint(None, small.comm))
        return gramians(task, "dense")[0].gramians.hsv


def choose(system: Opened, settings: Settings) -> str:
    """What `auto` starts with."""
    if settings.method != "auto":
        return settings.method
    if system.model.states.size <= _DENSE_STATES:
        return "dense"
    return iterative(system.ports.forcings, settings.band)


def expected_memory(dynamics: Dynamics, method: str) -> int:
    """Bytes over all ranks for about ten modes, to a factor of two or so."""
    n, choice = dynamics.layout.size, dynamics.pencil.choice
    if method == "dense":
        return dense_bytes(n, dynamics.dtype.itemsize)
    solvers = _SOLVERS_HELD * choice.nbytes if choice else 0
    return int(solvers + _USUAL_COLUMNS * n * dynamics.dtype.itemsize)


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
            f"ADI needs few inputs and outputs, but there are {inputs} and {outputs}; use --method matrix-free."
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


def balance_model(model: Model, order: Order, settings: Settings) -> Balanced:
    _require_damping(model)
    modes = projected(model, order, settings, _all_hsvs)
    if modes is not None:
        return _balance_on_modes(model, modes, order, settings)
    checkpoint = Checkpoint(settings.checkpoint, model.comm, model.identity)
    with checkpoint.catching_signals(), opened(model, settings) as system:
        if system.condensation.changes_gramians:
            checkpoint.named("condensed")
        task = Task(system.dynamics, system.ports.forcings, order, settings, checkpoint)
        (dynamics, found), method = gramians(task, choose(system, settings))
        result = balanced(system, dynamics, found, order, method)
    return _with_whole_gramian(result, found, model, settings, None)


def _with_whole_gramian(
    result: Balanced, found: Gramians, model: Model, settings: Settings, modes: Projected | None
) -> Balanced:
    if found.is_whole or settings.band:
        return result
    return replace(result, open_gramian=partial(of_model, model, settings, modes.step if modes else None))


def _balance_on_modes(model: Model, modes: Projected, order: Order, settings: Settings) -> Balanced:
    """With no checkpoint: the small system is quick, and its basis is another on other ranks."""
    with opened(model, settings, modes) as system:
        task = Task(system.dynamics, system.ports.forcings, order, settings, Checkpoint(None, model.comm))
        (dynamics, found), method = gramians(task, "dense" if settings.method == "auto" else settings.method)
        if modes.reliable is not None:
            found, method = replace(found, hsv=found.hsv[: modes.reliable], complete=False), "modal"
        result = balanced(system, dynamics, found, order, method)
    result = _with_whole_gramian(result, found, model, settings, modes)
    assert model.structure is not None
    if settings.band and model.structure.measure == "acceleration" and not model.structure.shift:
        return _with_rates_of_velocities(result, model)
    return result


def _with_rates_of_velocities(result: Balanced, model: Model) -> Balanced:
    """The modes above a band cancel most of an acceleration's D, and the reduced model lacks them.

    So its outputs are made the rates of its own velocities.
    """
    direct, adjoint = result.sides
    if model.C_adjoint is None:
        return result
    velocities = model.C_adjoint(direct.modes, True)
    D = None
    if result.D is not None:
        D = direct.port_layout.gather(velocities) @ adjoint.port_layout.gather(adjoint.port).T
    return replace(result, D=D, sides=Pair(replace(direct, port=velocities @ result.A), adjoint))


def _require_damping(model: Model) -> None:
    structure = model.structure
    if structure and not (
        structure.damping_ratio or structure.shift or model.comm.any(structure.D.matrix.count_nonzero())
    ):
        raise InputError(
            "the structure has no damping, so its eigenvalues are on the imaginary axis, and the gramians do not "
            "exist. Give --damping-ratio Z, --rayleigh ALPHA,BETA or a matrix D, or use --shift."
        )
