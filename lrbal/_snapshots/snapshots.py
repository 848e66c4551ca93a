"""Simulation output as a source for balancing."""

import os
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lrbal._assumptions import assume, noting
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.square_root import phases_of
from lrbal._base import Array, FilePath, InputError, Matrix, MpiComm, require_choice
from lrbal._facade import Facade
from lrbal._io import formats
from lrbal._io.series.opening import open_run
from lrbal._io.series.run import Run
from lrbal._pair import Pair, each_side
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.layout import Layout
from lrbal._settings import Order, Settings
from lrbal._snapshots import intake
from lrbal._snapshots.balanced_pod import balance_responses
from lrbal._snapshots.intake import OneRun, Runs
from lrbal._snapshots.pod import pod
from lrbal._snapshots.prepared import Differentiated, FromSecond, Less, Masked, shared
from lrbal._snapshots.responses import Responses
from lrbal._snapshots.stream import stream_of
from lrbal._snapshots.timing import Timed, times_of, warn_of_missing_start

RESPONSES = ("impulse", "step")
_FEWEST_SNAPSHOTS = 3


class Snapshots(Facade[Responses]):
    """The responses to impulses that a solver wrote, as a source for `balance`, `place`, `evaluate` and `project`.

    Each direct run starts from a column of B, and each adjoint run from a column of M⁻¹ C*, where M holds the weights.
    Points that are NaN or masked at every step are left out. Collective.

    direct, adjoint: a run or a list of runs. A run is an array of the shape (snapshots, …), whose further axes hold
        the states; a dict with such an array for each field; or the path of a series, as in docs/snapshots.md.
        Files are read when they are needed, in chunks.
    step, times, dt: the even time step, the (snapshots,) times, or the step of a discrete system. Give one,
        unless the files hold their times.
    weights: M of the inner product x* M y, for which the adjoint is the adjoint. It is a vector or a matrix over the
        states or over the cells, or a number for each field.
    coords: (states, dimensions), or a row for each cell.
    comm: the MPI ranks that share out the states; by default all. Each gives the arrays whole.
    fields: the names of the arrays that make up the state, in order.
    base: a field to subtract from every direct snapshot; or "first" or "last" for that snapshot of each run.
    response: "step" if the direct runs are responses to a constant input that is switched on at time 0.
    mesh: a file that gives the coordinates, the weights and the shape of the domain, if the runs do not.

    `weights`, `coords`, `times` and `base` may be paths.

    >>> import numpy as np, lrbal
    >>> run = np.exp(-np.outer(0.01 * np.arange(1500), [1, 2]))  # 1,500 snapshots of 2 states
    >>> snapshots = lrbal.Snapshots(run, adjoint=run, step=0.01)
    >>> snapshots
    <Snapshots: 2 states, 1 direct and 1 adjoint runs>
    >>> lrbal.balance(snapshots, rank=2).hsv[:2].round(3)
    array([0.731, 0.019])
    """

    def __init__(
        self,
        direct: Runs,
        adjoint: Runs | None = None,
        *,
        step: float | None = None,
        times: ArrayLike | FilePath | None = None,
        dt: float | None = None,
        weights: "Matrix | FilePath | None" = None,
        coords: ArrayLike | FilePath | None = None,
        comm: MpiComm | None = None,
        fields: Sequence[str] | None = None,
        base: OneRun | None = None,
        response: Literal["impulse", "step"] = "impulse",
        mesh: FilePath | None = None,
    ) -> None:
        ranks = as_comm(comm)
        with noting() as noted:
            with ranks.together():
                require_choice("response", response, RESPONSES)
                names = intake.field_names(fields)
                given = Pair(
                    intake.open_runs("direct run", direct, names), intake.open_runs("adjoint run", adjoint, names)
                )
                _require_matching(given)
                if isinstance(times, str | os.PathLike):
                    times = formats.read_array(times, "vector", ("times",))[0]
            form = given.direct[0]
            states = Layout.even(form.size, ranks)
            own_times = given.map(lambda side: [None] * len(side) if times is not None else _own_times(side, ranks))
            runs = given.map(lambda side: [shared(run, states) for run in side])
            if dt is None:  # a discrete system may come to rest exactly
                for run in given.direct + given.adjoint:
                    if run.by_rows:
                        intake.require_written(run, states)
            if base is not None:
                runs = Pair(_less_base(runs.direct, base, form, states), runs.adjoint)
            masked = intake.missing_points(runs.direct[0], states)
            if masked is not None:
                runs = each_side(lambda adjoint: [Masked(run, states, masked, not adjoint) for run in runs[adjoint]])

            timed = each_side(lambda adjoint: list(map(Timed, runs[adjoint], own_times[adjoint])))
            if times is not None and np.size(times) != max(run.count for run in runs.direct + runs.adjoint):
                times_of(timed.direct + timed.adjoint, step, times, dt)  # which refuses, in terms of the runs as given
            warn_of_missing_start([run for run in timed.direct if dt is None])
            timed = each_side(
                lambda side: _after_rest(timed[side], states) if side or response == "impulse" else timed[side]
            )
            if times is not None:
                times = np.ravel(times)[-max(run.count for run, _ in timed.direct + timed.adjoint) :]
            moments, step = times_of(timed.direct + timed.adjoint, step, times, dt)
            runs = timed.map(lambda side: [run for run, _ in side])
            if response == "step":
                rates: list[Run] = [Differentiated(run, states, None if dt else moments) for run in runs.direct]
                runs = Pair(rates, runs.adjoint)
            geometry = intake.geometry_of(form, states, masked, weights, coords, mesh)
        super().__init__(Responses(runs, moments, step, dt, geometry, form, assumptions=tuple(noted)))

    def __repr__(self) -> str:
        direct, adjoint = self._record.runs
        return f"<Snapshots: {direct[0].size} states, {len(direct)} direct and {len(adjoint)} adjoint runs>"


def balance_snapshots(responses: Responses, order: Order, settings: Settings) -> ReducedPlant:
    """Collective."""
    stream = stream_of(responses, settings)
    with stream.checkpoint.catching_signals():
        return balance_responses(stream, order)


def start_vectors(
    responses: Responses, count: int | None, energy: float | None, settings: Settings
) -> tuple[Array, Array]:
    """For the adjoint runs, with the share of the energy in each. Collective."""
    stream = stream_of(responses, settings)
    with stream.checkpoint.catching_signals():
        vectors, shares = pod(stream, count, energy)
    return vectors * phases_of(vectors, stream.states), shares


def _own_times(runs: list[Run], comm: Comm) -> list[Array | None]:
    """The ranks share out the runs, since a run may have a file to open for each time."""
    with comm.together():
        own = {k: runs[k].times() for k in range(comm.rank, len(runs), comm.size)}
    found = {k: times for part in comm.allgather(own) for k, times in part.items()}
    return [found[k] for k in range(len(runs))]


def _less_base(runs: list[Run], base: OneRun, form: Run, states: Layout) -> list[Run]:
    if isinstance(base, str) and base in ("first", "last"):
        steps = [0 if base == "first" else run.count - 1 for run in runs]
        return [Less(run, states, intake.snapshot_of(run, step, states)) for run, step in zip(runs, steps)]
    with states.comm.together():
        source = _base_run(base, form)
        if source.size != form.size:
            raise InputError(f"the base has {source.size} values, but {form.name} has {form.size}; give one snapshot.")
    field = intake.snapshot_of(shared(source, states), source.count - 1, states)
    return [Less(run, states, field) for run in runs]


def _base_run(base: OneRun, form: Run) -> Run:
    """Its last snapshot is the base, so it may be the run that found a steady state."""
    names = [field.name for field in form.fields]
    if isinstance(base, dict):
        return intake.open_runs("base", {name: np.ma.ravel(X) for name, X in base.items()}, names, None)[0]
    if not isinstance(base, str | os.PathLike):
        return intake.open_runs("base", np.ma.ravel(base), [], None)[0]  # type: ignore[arg-type]
    try:
        run = open_run(base, names, timed=False)
    except InputError:  # its one array may have another name, or be the whole state
        run = open_run(base, timed=False)
    return run if run.size <= form.size else open_run(base, names)


def _after_rest(runs: list[Timed], states: Layout) -> list[Timed]:
    """If all runs start with zero, the impulse comes at their second snapshot."""
    for run, _ in runs:
        if run.count == _FEWEST_SNAPSHOTS or states.comm.any(intake.snapshot_of(run, 0, states).any()):
            return runs
    if runs:
        assume("The runs start with zeros, so the impulse is at their second snapshot. To start later, cut them.")
    return [Timed(FromSecond(run, states), None if own is None else own[1:]) for run, own in runs]


def _require_matching(runs: Pair[list[Run]]) -> None:
    if not runs.direct:
        raise InputError("there are no direct runs; give at least one with `direct`.")
    for side in runs:
        for run in side:
            if run.count < _FEWEST_SNAPSHOTS or run.size == 0:
                raise InputError(
                    f"{run.name} has {run.count} snapshots of {run.size} values; a run needs at least 3. Give the "
                    "folder or the .pvd file of a series, and not each of its steps."
                )
    intake.require_one_grid(runs.direct + runs.adjoint)
    for side in runs:
        for run in side:
            if run.count != side[0].count:
                raise InputError(
                    f"{run.name} has {run.count} steps, but {side[0].name} has {side[0].count}. A step may be "
                    "missing, or a file cut short; make the runs equally long."
                )
