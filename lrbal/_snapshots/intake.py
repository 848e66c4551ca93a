"""What `Snapshots` and `Samples` both do with the user's data: open it, check it, and find its geometry.

Everything here is collective.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lrbal._assumptions import assume
from lrbal._base import Array, FilePath, InputError, Matrix, require_one_for_each, warn
from lrbal._io.in_file import InFile, in_file
from lrbal._io.series.opening import open_mesh, open_run
from lrbal._io.series.run import Run, joined, no_such_field
from lrbal._model.geometry import Geometry, as_coords
from lrbal._model.sites import Located, for_each_state, probes_of, sites_on, spreads_of
from lrbal._parallel.layout import Layout
from lrbal._snapshots.responses import ArrayRun

OneRun: TypeAlias = ArrayLike | FilePath | Mapping[str, ArrayLike]
Runs: TypeAlias = OneRun | Sequence[OneRun]

_DIED_AWAY = 1e-3  # of the first snapshot's size; zeros after less are padding, and change nothing


def field_names(fields: str | Sequence[str] | None) -> list[str]:
    names = fields.split(",") if isinstance(fields, str) else list(fields or ())
    if not all(isinstance(name, str) and name.strip() for name in names) or len(set(names)) < len(names):
        raise InputError(f"fields is {fields!r}; give different names, as in `fields=['U', 'T']`.")
    return [name.strip() for name in names]


def open_runs(what: str, given: Runs | None, fields: list[str], timed: bool | None = True) -> list[Run]:
    """Not collective. `timed` is as for `open_run`."""

    def from_array(name: str, value: Any, field: str = "u") -> Run:
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.ndim == 1 and timed is None:
            array = array[None]
        if array.ndim < 2 or array.dtype.kind not in "biufc":
            raise InputError(f"{name} is no array of numbers with time as its first axis; give one, or a path.")
        return ArrayRun(name, array, field=field)

    def one(name: str, run: Any) -> Run:
        if isinstance(run, str | os.PathLike):
            return open_run(run, fields, timed)
        if not isinstance(run, Mapping):
            if len(fields) > 1:
                raise InputError(f"{name} is one array, so there are no fields to join; give a dict of arrays.")
            return from_array(name, run)
        for field in (field for field in fields if field not in run):
            raise no_such_field(name, field, list(run))
        return joined(name, [from_array(name, run[field], field) for field in fields or run])

    runs = [] if given is None else given if isinstance(given, list | tuple) else [given]
    found = [one(f"{what} {k}", run) for k, run in enumerate(runs)]
    _warn_of_fields_as_runs(found)
    return found


def _warn_of_fields_as_runs(runs: list[Run]) -> None:
    for origin in dict.fromkeys(run.origin for run in runs if run.origin):
        names = list(dict.fromkeys(run.fields[0].name for run in runs if run.origin == origin))
        if len(names) > 1:
            assume(
                f"{' and '.join(names)} of {origin} are taken as separate runs of one field. If they are fields of "
                f"one run, give the file once, with `fields={list(names)}`.",
                doubtful=True,
            )


def require_one_grid(runs: list[Run]) -> None:
    first = runs[0]
    for run in runs:
        if run.size != first.size:
            raise InputError(
                f"{run.name} has fields of {run.size} values, but {first.name} of {first.size}. All runs need "
                "one grid, with time as the first axis."
            )


def snapshot_of(run: Run, step: int, states: Layout) -> Array:
    """This rank's rows, with NaN where there is no value."""
    with states.comm.together():
        return run.read(step, states.mine, np.empty((1, states.local), complex if run.is_complex else float))[0]


def require_written(run: Run, states: Layout) -> None:
    """Space that was set aside and never filled reads as zeros, which follow the last snapshot abruptly."""

    def size(step: int) -> float:
        return states.comm.max(np.nanmax(abs(snapshot_of(run, step, states)), initial=0))

    if run.count < 3 or size(run.count - 1) or size(run.count - 2):
        return
    written, unwritten = 0, run.count - 2
    while unwritten - written > 1:
        middle = (written + unwritten) // 2
        written, unwritten = (middle, unwritten) if size(middle) else (written, middle)
    if size(written) > _DIED_AWAY * size(0):
        message = (
            f"{run.name} is exactly zero from step {unwritten} on, as data that were never written are. If the solver "
            "stopped early, run it again, or cut off those steps."
        )
        if run.preallocates:
            raise InputError(message)
        warn(message)


def missing_points(run: Run, states: Layout) -> Array | None:
    """Those that are NaN in its first snapshot."""
    missing = np.isnan(snapshot_of(run, 0, states))
    if states.comm.all(missing.all()):
        raise InputError(f"{run.where(0)} contains NaN or masked values only; check the file.")
    if not (count := states.comm.count(missing)):
        return None
    assume(f"{count} of the states have no value in the first snapshot, and are left out. Fill them in to keep them.")
    return missing


def geometry_of(
    run: Run,
    states: Layout,
    masked: Array | None,
    weights: "Matrix | FilePath | None",
    coords: ArrayLike | FilePath | None,
    mesh: FilePath | None,
) -> Geometry:
    """What the user gives comes before the mesh, and that before what the run's own files hold."""

    def locate() -> Located:
        if mesh is None:
            return Located.of(run.fields, run.sites())
        grid = open_mesh(mesh)
        return Located.of(run.fields, [sites_on(grid, field, os.fspath(mesh)) for field in run.fields])

    known = Geometry.located(states, locate)
    if weights is None and known.weights is not None:
        assume("The weights are the sizes of the mesh's cells. To overrule that, give `weights`.")
    units = {field.units for field in run.fields}
    if weights is None and len(run.fields) > 1 and (len(units) > 1 or "" in units):
        names = [field.name for field in run.fields]
        warn(
            f"{' and '.join(names)} are joined without weights, so their units decide the places. Give `weights`, "
            "with a number for each field or for each state."
        )
    with states.comm.together():
        if weights is not None:
            weights = _weights(in_file(weights, "matrix", "weights"), run, known, masked)
        positions, probes = (None, None) if coords is None else _coords(in_file(coords, "table", "coords"), run, states)
        return known.amended(weights, positions, probes, masked)


def _weights(given: Any, run: Run, known: Geometry, masked: Array | None) -> Any:
    """One for each state, from one for each state, site or field."""
    states = known.states
    values, _, is_whole = given.read(states) if isinstance(given, InFile) else (given, None, True)
    if not isinstance(values, np.ndarray | list | tuple) and not sp.issparse(values):
        return values
    if not sp.issparse(values):
        values = np.ma.filled(values, 0) if np.ma.isMaskedArray(values) else np.asarray(values)
        if is_whole and values.shape != (run.size, run.size) and _lies_on_a_field(values.shape, run):
            values = values.ravel()
    count = values.shape[0] if values.ndim else 1
    if is_whole and count != run.size:
        if values.ndim == 1 and count == len(run.fields) > 1:
            sizes = np.ones(states.local) if known.weights is None else known.weights.row_sums()  # type: ignore[attr-defined]
            values = sizes * np.repeat(values, [field.size for field in run.fields])[states.mine]
        elif states.comm.all(spreads := spreads_of(run.fields, count)) and spreads:
            values = for_each_state(sp.csr_array(values) if values.ndim == 2 else values, spreads)
        elif isinstance(given, InFile):
            require_one_for_each(values, run.size, "weights", "cell or for each state")
    if masked is not None and values.ndim == 1:
        values = np.where(masked, 0, states.take(values, "weights"))
    return values


def _lies_on_a_field(shape: tuple[int, ...], run: Run) -> bool:
    """Whether it has the shape of the field's leading or trailing axes, or is a vector."""
    own = run.fields[0].shape
    return shape in (own[: len(shape)], own[len(own) - len(shape) :]) or sum(length > 1 for length in shape) <= 1


def _coords(given: Any, run: Run, states: Layout) -> tuple[Array, Array | None]:
    """A row for each state, and the probes if they were given for each site."""
    values, _, is_whole = given.read(states) if isinstance(given, InFile) else (given, None, True)
    if not is_whole:
        return values, None
    if np.ndim(values) > 2 and _lies_on_a_field(np.shape(values)[:-1], run):
        values = np.reshape(values, (-1, np.shape(values)[-1]))
    values = as_coords(values, run.size)
    spreads = spreads_of(run.fields, len(values))
    if len(values) != run.size and states.comm.all(spreads) and spreads:
        probes = probes_of(spreads)
        return for_each_state(values, spreads), None if probes is None else probes[states.mine]
    if isinstance(given, InFile):
        require_one_for_each(values[:, 0], run.size, "coords", "cell or for each state")
    return values, None
