"""Simulation output as a source for balancing."""

import os
from typing import Any

import numpy as np

from lrbal._balancing.methods import Settings
from lrbal._base import Array, InputError, as_numbers, require_positive
from lrbal._gramians.responses import ArrayRun, Responses, Run, Stream
from lrbal._io import formats
from lrbal._io.runs import open_run
from lrbal._parallel.comm import as_comm
from lrbal._parallel.layout import Layout
from lrbal._storage.checkpoint import Checkpoint
from lrbal._system import Geometry


class Snapshots:
    """Impulse responses: x(0) is a column of B in each direct run, and of M⁻¹ C* in each adjoint run.

    direct, adjoint: a run or a list of runs. A run is an array or a file whose first axis is time, or a
        folder with a file for each step. Files are read when they are needed, in chunks.
    step, times, dt: give one: the even time step, the time of each snapshot, or the step of a discrete system.
    weights: M of the inner product x* M y, for which the adjoint is the adjoint; a vector or a matrix.
    `weights`, `coords` and `times` may be paths. Arrays are whole on every rank. Collective.
    """

    def __init__(
        self,
        direct: Any,
        adjoint: Any = None,
        *,
        step: float | None = None,
        times: Any = None,
        dt: float | None = None,
        weights: Any = None,
        coords: Any = None,
        comm: Any = None,
    ) -> None:
        self._comm = as_comm(comm)
        with self._comm.together():
            runs = (_runs("direct", direct), _runs("adjoint", adjoint))
            if not runs[0]:
                raise InputError("there are no direct runs; give at least one with --direct.")
            _require_matching(runs)
            weights, coords, times = (
                formats.read_array(value, kind, (name,))[0] if isinstance(value, str | os.PathLike) else value
                for value, kind, name in (
                    (weights, "matrix", "weights"),
                    (coords, "table", "coords"),
                    (times, "vector", "times"),
                )
            )
            times, step = _times(runs[0] + runs[1], step, times, dt)
        first = runs[0][0]
        if weights is not None and np.shape(weights) == first.shape:
            weights = np.ravel(weights)
        if coords is not None and np.ndim(coords) > 2 and np.shape(coords)[:-1] == first.shape:
            coords = np.reshape(coords, (first.size, -1))
        with self._comm.together():
            geometry = Geometry.of(Layout.even(first.size, self._comm), weights, coords)
        self._responses = Responses(runs, times, step, dt, geometry)

    def __repr__(self) -> str:
        direct, adjoint = self._responses.runs
        return f"<Snapshots: {direct[0].size} states, {len(direct)} direct and {len(adjoint)} adjoint runs>"

    def _stream(self, settings: Settings) -> Stream:
        if settings.step or settings.horizon or settings.output_modes:
            raise InputError("these snapshots are made already, so the horizon and the output modes cannot be set.")
        checkpoint = Checkpoint(settings.checkpoint, self._comm, self._responses.identity)
        return Stream(self._responses, settings.budget(self._comm), checkpoint)


def _runs(side: str, given: Any) -> list[Run]:
    found: list[Run] = []
    for k, run in enumerate([] if given is None else given if isinstance(given, list | tuple) else [given]):
        if isinstance(run, str | os.PathLike):
            found.append(open_run(run))
        elif (array := np.asarray(run)).ndim >= 2 and array.dtype.kind in "biufc":
            found.append(ArrayRun(f"{side} run {k}", array))
        else:
            raise InputError(f"{side} run {k} is no array of numbers with time as its first axis; give one, or a path.")
    return found


def _require_matching(runs: tuple[list[Run], list[Run]]) -> None:
    first = runs[0][0]
    for side in runs:
        for run in side:
            if run.count < 3 or run.size == 0:
                raise InputError(f"{run.name} has {run.count} snapshots of {run.size} values; a run needs at least 3.")
            if run.size != first.size:
                raise InputError(
                    f"{run.name} has fields of {run.size} values, but {first.name} of {first.size}. All runs need "
                    "one grid, with time as the first axis."
                )
            if run.count != side[0].count:
                raise InputError(
                    f"{run.name} has {run.count} steps, but {side[0].name} has {side[0].count}. A step may be "
                    "missing, or a file cut short; make the runs equally long."
                )


def _times(runs: list[Run], step: float | None, times: Any, dt: float | None) -> tuple[Array, float | None]:
    """The times, and the step if it is even."""
    count = max(run.count for run in runs)
    if times is None and (step or dt) is not None and (step is None or dt is None or step == dt):
        for run in runs:
            run.require_even()
        step = require_positive("step", dt if step is None else step)
        return step * np.arange(count), step
    if times is None or step is not None or dt is not None:
        raise InputError("give either the time between snapshots (--step H), or all their times (--times FILE).")
    times = as_numbers("times", times).ravel()
    if len(times) != count or np.iscomplexobj(times) or not np.all(np.diff(times) > 0) or not np.isfinite(times).all():
        raise InputError(f"there are {len(times)} times for {count} snapshots; give one for each, rising.")
    gaps = np.diff(times)
    return times - times[0], float(gaps.mean()) if np.ptp(gaps) <= 1e-9 * gaps.mean() else None
