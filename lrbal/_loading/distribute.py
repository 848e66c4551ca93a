"""Each rank's part of the arrays of a system. Everything here is collective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError
from lrbal._io.variables import Catalog, Variable, require_filled
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

_SMALL = 64  # states; a rank's rows of such a system could be mistaken for a whole vector


def read_parts(roles: Catalog, comm: Comm) -> dict[str, Any]:
    """The arguments of `System`, or without A those of `System.second_order` or `System.modal`."""
    if "shapes" in roles:
        comm.on_root(lambda: require_filled("the file of shapes", roles["shapes"]))
        parts = {role: comm.decide(variable.read) for role, variable in roles.items()}
        return parts | ({"labels": as_labels(parts["labels"])} if "labels" in parts else {})
    main = "A" if "A" in roles else "K"
    shape = roles[main].shape
    comm.on_root(lambda: _require_filled(roles, main))
    states = Layout.even(shape[0] if shape and min(shape) >= 0 else 0, comm)
    sizes = {states.size} if main == "A" else {states.size, 2 * states.size}
    whole = ("D", "dt") if main == "A" else ("dt", "labels", "coords", "weights")
    parts = {}
    for role, variable in roles.items():
        # On several ranks, System could take a misfit for each rank's own rows.
        if role in ("B", "C", "E", "weights") and len(shape) == 2 and not sizes & set(variable.shape):
            raise InputError(
                f"{role} has shape {variable.shape}, but {main} has {states.size} states; check `names` and the file."
            )
        by_columns = role == "C"
        length = variable.shape[-1:] if by_columns else variable.shape[:1]
        # Small or misshapen arrays go whole to every rank, where System reports what is wrong with them.
        fits = length == (states.size,) and states.size > _SMALL and shape[0] == shape[-1]
        if fits and comm.size > 1 and role not in whole:
            parts[role] = _own_part(variable, states, by_columns)
        else:
            parts[role] = comm.decide(variable.read)
    if "dt" in parts:
        parts["dt"] = float(np.ravel(parts["dt"])[0]) or None
    if "labels" in parts:
        parts["labels"] = as_labels(parts["labels"])
    return parts


def as_labels(stored: Any) -> Array:
    """From text, or from MATLAB's cells. Not collective."""
    return np.array([str(np.ravel(item)[0]) if np.size(item) else "" for item in np.ravel(stored)], str)


def _require_filled(roles: Catalog, main: str) -> None:
    """The main matrix must bear out its size. The others may then be nearly empty, as one damper's matrix is."""
    require_filled(f"the file of {main}", roles[main])
    states = max(roles[main].shape, default=0) * (1 if main == "A" else 2)
    for role, variable in roles.items():
        require_filled(f"the file of {role}", variable, states)


def read_on_root(read: Callable[[], dict[str, Any]], comm: Comm) -> Catalog:
    """Variables that rank 0 can read."""
    parts = comm.on_root(read) or {}
    shapes = comm.broadcast({role: np.shape(value) for role, value in parts.items()})
    return {role: Variable(shape, partial(parts.get, role)) for role, shape in shapes.items()}


def _own_part(variable: Variable, states: Layout, by_columns: bool) -> Any:
    """Read by this rank itself where the format allows, and else sent by rank 0."""
    read_own = variable.read_columns if by_columns else variable.read_rows
    if read_own is not None:
        with states.comm.together():
            return read_own(states.mine)

    def read_by_rows() -> Any:
        M = variable.read().T if by_columns else variable.read()
        return sp.csr_array(M) if sp.issparse(M) else M

    rows = states.scatter(states.comm.on_root(read_by_rows))
    return rows.T if by_columns else rows
