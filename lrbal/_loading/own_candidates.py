"""The user's own sensors and actuators, from matrices or from files."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lrbal._backends import convert
from lrbal._backends.operators import Operator, Sparse, assembled
from lrbal._balancing.candidates import Own
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, FilePath, InputError, Matrix
from lrbal._io import formats
from lrbal._io.variables import require_filled
from lrbal._loading.distribute import as_labels
from lrbal._model.geometry import as_coords
from lrbal._pair import Pair
from lrbal._parallel.layout import Layout
from lrbal._structures.freedoms import port_of

_KINDS = Pair("sensor", "actuator")


@dataclass(frozen=True, eq=False)
class Candidates:
    """The sensors and actuators that you could install, for the argument `candidates` of `place` and `evaluate`.

    The source's B is then only the disturbances, and its C only what matters. A kind that is left out has the states.
    The indices of the result count these candidates.

    sensors: (candidates, n), a row for each, like one of C. It is an array, a sparse matrix, a LinearOperator, a PETSc
        Mat, or a file. For a structure n may be the number of degrees of freedom, and the rows then read its `measure`.
    actuators: (n, candidates), a column for each, like one of B.
    sensor_coords, actuator_coords: (candidates, dimensions). By default each lies amid the states that it touches.
    sensor_labels, actuator_labels: (candidates,), a name for each.

    Under MPI each rank gives the whole matrix, or the part for its own states, or some candidates of its own.

    >>> import numpy as np, lrbal
    >>> rod = lrbal.System(np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1), B=np.eye(7)[1], coords=np.arange(7))
    >>> fluxes = lrbal.Candidates(np.diff(np.eye(7), axis=0), sensor_labels=list("abcdef"))
    >>> lrbal.evaluate(rod, ["c"], candidates=fluxes, noise=0.1).sensor_coords
    array([[2.5]])
    """

    sensors: "Matrix | FilePath | None" = None
    actuators: "Matrix | FilePath | None" = None
    _: KW_ONLY
    sensor_coords: ArrayLike | None = None
    actuator_coords: ArrayLike | None = None
    sensor_labels: ArrayLike | None = None
    actuator_labels: ArrayLike | None = None


def own_candidates(given: Candidates, adjoint: bool, states: Catalogue, freedoms: Layout | None) -> Own | None:
    """Of one kind. `freedoms` says how a structure's are spread, if not evenly. Collective."""
    kind, comm = _KINDS[adjoint], states.layout.comm
    matrix, coords, labels = (getattr(given, f"{kind}{part}") for part in ("s", "_coords", "_labels"))
    if matrix is None:
        if coords is not None or labels is not None:
            raise InputError(f"the candidates have positions or labels for {kind}s, but no matrix; give that too.")
        return None
    if isinstance(matrix, str | os.PathLike):
        matrix, beside = comm.decide(lambda: _read(matrix, adjoint, states.layout.size))
        coords, labels = (
            beside.get(name) if own is None else own for name, own in (("coords", coords), ("labels", labels))
        )
    reader = _reader(f"the matrix of {kind} candidates", matrix, adjoint, states, freedoms)
    columns = reader.columns
    with comm.together():
        coords = None if coords is None else as_coords(coords, columns.size)
        labels = None if labels is None else np.char.strip(np.asarray(labels, str).ravel())
    return Own(reader, _own_rows(coords, columns, f"{kind}_coords"), _own_rows(labels, columns, f"{kind}_labels"))


def _own_rows(values: Array | None, columns: Layout, name: str) -> Array | None:
    if values is None:
        return None
    given = Layout.of(len(values), columns.comm)
    is_shared_out = given.size == columns.size and not columns.fits(len(values))
    return columns.take(given.gather(values) if is_shared_out else values, name, "candidate")


def _reader(name: str, matrix: Any, adjoint: bool, states: Catalogue, freedoms: Layout | None) -> Operator:
    """C* or B, with a row for each state."""
    layout, comm = states.layout, states.layout.comm
    with comm.together():
        matrix = np.asarray(matrix) if isinstance(matrix, list | tuple) else matrix
    if states.half is None:
        return convert.port(name, _by_states(name, matrix, adjoint, [layout]), layout, not adjoint)
    freedoms = freedoms or Layout.even(layout.size // 2, comm)
    matrix = _by_states(name, matrix, adjoint, [freedoms, layout])
    reader, spans_both = port_of(name, matrix, not adjoint, freedoms, states.half)
    if spans_both and states.never is not None and not adjoint:
        on_positions = reader(reader.columns.random(1, seed=70))[layout.indices() < freedoms.size]
        if comm.all(states.never[layout.indices() < freedoms.size].all()) and comm.any(on_positions.any()):
            raise InputError(
                f"{name} reads q, but the sensors measure accelerations; give it a column for each freedom."
            )
    return reader


def _by_states(name: str, matrix: Any, adjoint: bool, layouts: list[Layout]) -> Any:
    """A matrix that is shared out by candidates, with its entries moved to the ranks of their states."""
    comm = layouts[0].comm
    if convert.is_petsc(matrix) and not adjoint:
        entries = convert.without_entries(name, matrix, comm)
        rows = entries.matrix if isinstance(entries, Sparse) else None
    else:
        has_entries = (sp.issparse(matrix) or isinstance(matrix, np.ndarray)) and matrix.ndim == 2
        rows = (matrix.T if adjoint else matrix) if has_entries and matrix.dtype.kind in "biufc" else None
    layout = next((own for own in layouts if comm.all(rows is not None and rows.shape[1] == own.size)), None)
    if layout is None or rows is None or (not convert.is_petsc(matrix) and convert.is_alike_on_all(rows, comm)):
        return matrix
    own, candidates = sp.coo_array(rows), Layout.of(rows.shape[0], comm)
    turned = sp.coo_array((own.data, (own.col, own.row + np.int64(candidates.start))), (layout.size, candidates.size))
    moved = assembled(turned, layout, candidates).matrix
    return moved if adjoint else moved.T


def _read(given: FilePath, adjoint: bool, states: int) -> tuple[Any, dict[str, Any]]:
    """The matrix, and the `coords` and `labels` that the file has for its candidates."""
    kind, (path, name) = _KINDS[adjoint], formats.split_name(given)
    if formats.kind_of(path) == "text":
        matrix, labels = formats.read_array(given, "table")
        return matrix, {} if labels is None or adjoint else {"labels": labels}
    found = formats.catalog(path)
    described = [key for key in found if key.lower().endswith(("coords", "labels"))]
    matrices = {key: variable for key, variable in found.items() if key not in described}
    variable = matrices[formats.pick(matrices, name, path, (f"{kind}s",))]
    require_filled(path, variable, states)
    matrix, beside = variable.read(), {}
    count = matrix.shape[-1 if adjoint else 0] if matrix.ndim == 2 else 1
    for role in ("coords", "labels"):
        fitting = role in found and count in found[role].shape and not (len(matrices) > 1 and count == states)
        if key := f"{kind}_{role}" if f"{kind}_{role}" in found else role if fitting else None:
            values = found[key].read()
            beside[role] = as_labels(values) if role == "labels" else values
    return matrix, beside
