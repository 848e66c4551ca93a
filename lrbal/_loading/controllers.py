"""A controller that the user gives to be judged."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._balancing.state_space import StateSpace
from lrbal._base import InputError, as_numbers, require_positive
from lrbal._io.formats import catalog, listing
from lrbal._loading.foreign import matrices_of
from lrbal._parallel.comm import Comm


def as_controller(given: Any, comm: Comm) -> StateSpace:
    """From a file or a result's folder, from (A, B, C, D), or from another library's model. Collective."""
    if isinstance(given, str | os.PathLike):
        parts = comm.decide(lambda: _read(Path(given)))
    elif isinstance(given, tuple | list) and len(given) in (3, 4):
        parts = dict(zip("ABCD", given))
    elif any(hasattr(given, name) for name in ("A", "to_ss")):
        parts = matrices_of(given)
    else:
        raise InputError(f"a {type(given).__name__} is no controller; give a StateSpace, (A, B, C, D) or a file.")
    return _checked(parts)


def _read(path: Path) -> dict[str, Any]:
    path = path / "controller.mat" if path.is_dir() else path
    found = catalog(path)
    if not all(role in found for role in "ABC"):
        raise InputError(
            f"{path} has no controller; give one with A, B, C, such as controller.mat. It has: {listing(found)}."
        )
    return {role: found[role].read() for role in (*"ABCD", "dt") if role in found}


def _checked(parts: dict[str, Any]) -> StateSpace:
    def matrix(role: str) -> Any:
        M = parts.get(role)
        return (
            M
            if M is None
            else np.atleast_2d(as_numbers(f"the controller's {role}", M.toarray() if sp.issparse(M) else M))
        )

    A, B, C, D, E = map(matrix, "ABCDE")
    if not A.size and D is not None:  # a gain alone, whose empty matrices come in any shape
        A, B, C = np.empty((0, 0)), np.empty((0, D.shape[1])), np.empty((len(D), 0))
    D = np.zeros((len(C), B.shape[1])) if D is None or (D.size == 1 and not D.any()) else D
    shapes = [M.shape for M in (A, B, C, D)]
    if D.ndim != 2 or shapes != [(len(A), len(A)), (len(A), D.shape[1]), (len(D), len(A)), D.shape]:
        raise InputError(f"the controller's A, B, C and D have the shapes {shapes}, which do not fit together.")
    if not all(np.isfinite(M).all() for M in (A, B, C, D)):
        raise InputError("the controller contains NaN or infinity; check how it was made.")
    if E is not None:
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    dt = np.ravel(parts.get("dt") or 0)[0].item()
    return StateSpace(A, B, C, D, require_positive("the controller's dt", dt) if dt else None)
