"""A system from files, or from another library's object."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from lrbal._assumptions import assume, noting
from lrbal._backends import convert
from lrbal._backends.pencil import ShiftedSolve
from lrbal._balancing.balancing import Balancing
from lrbal._base import FilePath, InputError, Matrix, MpiComm
from lrbal._facade import record_of, show
from lrbal._io import formats
from lrbal._io.in_file import in_file
from lrbal._io.masks import Indices
from lrbal._io.series.opening import open_mesh
from lrbal._io.variables import Catalog
from lrbal._loading.distribute import read_parts
from lrbal._loading.exports import NODES, OUTLINE
from lrbal._loading.foreign import matrices_of
from lrbal._loading.roles import assign_roles, files_by_role
from lrbal._model.record import Model
from lrbal._model.triangles import mirrored_halves
from lrbal._parallel.comm import Comm, as_comm
from lrbal._results.result_file import read_result
from lrbal._storage import archive
from lrbal._structures.freedoms import Measure
from lrbal._system import System, with_boundary

_FOR_STRUCTURES = ("damping_ratio", "rayleigh", "measure")
_FOR_FIRST_ORDER = ("A", "D", "E", "solve", "preconditioner")


def load(
    source: FilePath | object,
    *,
    names: Mapping[str, str] | None = None,
    comm: MpiComm | None = None,
    dt: float | None = None,
    weights: "Matrix | FilePath | None" = None,
    coords: ArrayLike | FilePath | None = None,
    labels: ArrayLike | None = None,
    A: "Matrix | None" = None,
    B: "Matrix | None" = None,
    C: "Matrix | None" = None,
    D: "Matrix | None" = None,
    E: "Matrix | None" = None,
    solve: ShiftedSolve | None = None,
    preconditioner: "Matrix | ShiftedSolve | None" = None,
    damping_ratio: float | None = None,
    rayleigh: tuple[float, float] | None = None,
    measure: Measure | None = None,
    mesh: FilePath | None = None,
    boundary: "Indices | bool | FilePath | None" = None,
) -> System | Balancing:
    """Read a `System` from a file or a folder of matrices, or the `Balancing` in a result.h5. Collective.

    source: a path, in any format of docs/files.md; or a model of python-control, scipy.signal or pyMOR; or a `System`.
    names: the variable or file that plays each role, as in {"A": "-K", "E": "M"}. A minus sign negates it,
        and "" leaves a role empty.
    comm: the MPI ranks that share out the states; by default all.
    dt, weights, coords, labels, A, B, C, D, E, solve, preconditioner, mesh, boundary: as for `System`.
        They override the file. `weights`, `coords` and `boundary` may also be paths. `D` is never damping.
    damping_ratio, rayleigh, measure: as for `System.second_order`, for a file with M and K; or as for
        `System.modal`, for a file with `shapes` and `frequencies`.

    >>> import numpy as np, lrbal
    >>> np.savez("heat.npz", K=np.diag([1.0, 2.0]), M=np.eye(2), B=np.ones(2), C=np.eye(2))
    >>> lrbal.load("heat.npz", names={"A": "-K", "E": "M"})
    <System: 2 states, 1 inputs, 2 outputs>
    """
    ranks = as_comm(comm)
    keywords = {"dt": dt, "weights": weights, "coords": coords, "labels": labels, "A": A, "B": B, "C": C, "D": D}
    keywords |= {"E": E, "solve": solve, "preconditioner": preconditioner}
    keywords |= {"damping_ratio": damping_ratio, "rayleigh": rayleigh, "measure": measure}
    given = {key: value for key, value in keywords.items() if value is not None}
    files = {key: given.pop(key) for key in ("weights", "coords") if isinstance(given.get(key), str | os.PathLike)}
    files |= {} if mesh is None else {"mesh": mesh}
    files |= {} if boundary is None else {"boundary": boundary}
    with noting(record_of(source).assumptions if isinstance(source, System) else ()) as noted:
        loaded = _load(source, dict(names or {}), given, files, ranks)
        if not isinstance(loaded, System):
            return loaded
        with ranks.together():
            model = _with_files(record_of(loaded), files, given)
    return show(type(loaded), replace(model, assumptions=tuple(noted)))


def _load(
    source: object, names: dict[str, str], given: dict[str, Any], files: dict[str, Any], ranks: Comm
) -> System | Balancing:
    """The `files` are read later, when the number of states is known."""
    with ranks.together():
        if not isinstance(source, str | os.PathLike):
            _require_first_order(given)
        if isinstance(source, System):
            for name in (name for name in given if name in (*_FOR_FIRST_ORDER, "B", "C")):
                raise InputError(f"load cannot replace {name} of a System; make a new System with it.")
            return show(type(source), record_of(source).amended(**given))
        if not isinstance(source, str | os.PathLike):
            return _system(matrices_of(source) | given, ranks)
        path = Path(source)
        stored = ranks.decide(lambda: _stored_result(path))
        if stored is not None:
            if given or files:
                raise InputError(
                    f"{stored} is balanced already, so {next(iter(given | files))} cannot change; give the system."
                )
            return show(Balancing, read_result(stored, ranks))
        with ranks.together():
            roles, notes = assign_roles(path, names, given | files, ranks)
        parts = read_parts(roles, ranks)
        outline, nodes = parts.pop(OUTLINE, None), parts.pop(NODES, None)
        if "A" in roles:
            model = record_of(_system(parts | given | _whole(parts, given, roles, names, ranks), ranks))
        elif "shapes" in roles:
            model = record_of(_modal(parts, given, ranks))
        else:
            model = record_of(_structure(parts, given, ranks))
        model = replace(model, geometry=replace(model.geometry, outline=outline, nodes=nodes))
    for note in notes:
        assume(note, doubtful=True)
    return show(System, model)


def _whole(
    parts: dict[str, Any], given: dict[str, Any], roles: Catalog, names: dict[str, str], comm: Comm
) -> dict[str, Any]:
    """This rank's rows of A and E, where the file's format or its names suggest that it has only a triangle."""
    suspects: list[str] = [
        role for role in ("A", "E") if role in roles and roles[role].may_be_triangle and role not in given
    ]
    reason = ", as PETSc writes SBAIJ" if suspects else ""
    named = {role.upper(): (name or "").upper() for role, name in names.items()}
    suspects += [role for role, name in (("A", "-K"), ("E", "M")) if named.get(role) == name and role not in given]
    if not suspects:
        return {}
    states = convert.state_layout(parts["A"], comm)
    matrices = {
        role: convert.square(role, M, states) for role in ("A", "E") if (M := (parts | given).get(role)) is not None
    }
    return {role: M.matrix for role, M in mirrored_halves(matrices, suspects, reason).items()}


def _with_files(model: Model, files: dict[str, Any], given: dict[str, Any]) -> Model:
    coords = given.get("coords")
    if "coords" in files:
        coords, labels, _ = in_file(files["coords"], "table", "coords").read(model.states)
        model = model.amended(coords=coords)
        if labels is not None and "labels" not in given and _names_the_states(model, len(labels)):
            model = model.labelled(labels)
    if "mesh" in files:
        model = model.meshed(files["mesh"], open_mesh, with_weights="weights" not in given | files)
        model = model.amended(coords=coords)
    if "weights" in files:
        weights = in_file(files["weights"], "matrix", "weights")
        model = model.amended(weights=weights.one_for_each(model.states, "weights"))
    return with_boundary(model, files.get("boundary"))


def _names_the_states(model: Model, rows: int) -> bool:
    """A table of coordinates may instead have a row for each node, output or input."""
    return rows in (model.states.size, model.freedoms.size)


def _stored_result(path: Path) -> Path | None:
    """The file that lrbal wrote, if `path` is one, or is a folder with that and no matrices."""
    if path.is_dir() and (path / "result.h5").is_file() and not files_by_role(path):
        path = path / "result.h5"
    is_own = path.is_file() and formats.kind_of(path) == "hdf5" and archive.kind_of(path)
    return path if is_own else None


def _system(parts: dict[str, Any], comm: Comm) -> System:
    _require_first_order(parts)
    labels = parts.pop("labels", None)
    return show(System, record_of(System(**parts, comm=comm)).amended(labels=labels))


def _require_first_order(given: dict[str, Any]) -> None:
    for name in (name for name in _FOR_STRUCTURES if name in given):
        raise InputError(
            f"`{name}` belongs to a second-order model; give a file with M and K, or use System.second_order."
        )


def _modal(parts: dict[str, Any], given: dict[str, Any], comm: Comm) -> System:
    for name in (name for name in given if name not in ("damping_ratio", "measure", "coords", "labels")):
        raise InputError(f"`{name}` does not apply to mode shapes; leave it out.")
    return System.modal(**{"damping_ratio": None} | parts | given, comm=comm)  # type: ignore[arg-type]


def _structure(parts: dict[str, Any], given: dict[str, Any], comm: Comm) -> System:
    """The keywords of a first-order system apply to its first-order form."""
    first_order = {name: value for name, value in given.items() if name in _FOR_FIRST_ORDER}
    parts = {name: value for name, value in parts.items() if name not in ("E", "dt")}
    parts |= {name: value for name, value in given.items() if name not in first_order}
    later = {name: parts.pop(name, None) for name in ("dt", "weights", "labels")}
    model = record_of(System.second_order(**parts, comm=comm)).amended(**later)
    system = show(System, model)
    if not first_order:
        return system
    _require_first_order(given)
    geometry = model.geometry
    known = {"A": system.A, "B": system.B, "C": system.C, "E": system.E, "dt": model.dt, "coords": geometry.coords}
    return _system(known | {"weights": later["weights"], "labels": geometry.labels} | first_order, comm)
