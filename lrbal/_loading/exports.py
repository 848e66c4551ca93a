"""The files that CalculiX, Abaqus and ANSYS export for a structure, as the variables of one model."""

import glob
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError
from lrbal._io import finite_element_files, formats
from lrbal._io.variables import UNNAMED

# The files' names, less .gz. ANSYS leaves them to the user, so the usual words are looked for.
_PATTERNS = {
    "K": r".*\.sti|.*STIF\d+\.mtx|.*stiff.*\.(txt|mtx|mmf)",
    "M": r".*\.mas|.*MASS\d+\.mtx|.*mass.*\.(txt|mtx|mmf)",
    "D": r".*DMPV\d+\.mtx|.*damp.*\.(txt|mtx|mmf)",
    "freedoms": r".*\.dof",
    "deck": r".*\.inp",
    "order": r".*mapping.*\.(txt|mtx|mmf)",
    "positions": r".*coord.*\.(txt|csv)",
}
OUTLINE = "#outline"  # the box around all nodes, under a name that no variable of the user's has
_DIRECTIONS = ("ux", "uy", "uz", "rx", "ry", "rz")
_TRANSLATIONS = 3


def exported_files(path: Path) -> dict[str, Path]:
    """By what they hold, in a folder or with the given start. Empty unless there are a stiffness and a mass."""
    files = sorted(path.iterdir() if path.is_dir() else path.parent.glob(f"{glob.escape(path.name)}*"))
    matches = {
        role: [file for file in files if re.fullmatch(pattern, file.name.lower().removesuffix(".gz"), re.I)]
        for role, pattern in _PATTERNS.items()
    }
    if not (matches["K"] and matches["M"]):
        return {}
    for found in (found for role, found in matches.items() if len(found) > 1 and role != "deck"):
        raise InputError(f"{path} has both {found[0].name} and {found[1].name}; give the start of one model's names.")
    return {role: found[0] for role, found in matches.items() if len(found) == 1}


def read_export(files: dict[str, Path]) -> dict[str, Any]:
    """M and K, and whichever of D, labels, rotations, coords and outline the files give. For one rank."""
    K, freedoms = _matrix(files["K"], None)
    size, parts = K.shape[0], {"K": K}
    for role in (role for role in ("M", "D") if role in files):
        M, _ = _matrix(files[role], freedoms)
        if M.shape[0] > size:
            raise InputError(f"{files[role]} has more rows than {files['K']}; export both in one step.")
        parts[role] = sp.coo_array((M.data, M.coords), K.shape)  # the last degrees of freedom may have no mass
    nodes = _nodes(files)
    if "freedoms" in files:
        freedoms = finite_element_files.calculix_freedoms(files["freedoms"])
        if len(freedoms) != size:
            raise InputError(f"{files['freedoms']} has {len(freedoms)} lines for {size} rows; export them again.")
    elif freedoms is None:
        freedoms = _alike_at_each_node(files, nodes, size)
    if freedoms is None:
        return parts
    parts["labels"] = np.array([f"{node}.{_direction(k)}" for node, k in freedoms.tolist()])
    parts["rotations"] = (freedoms[:, 1] > _TRANSLATIONS) & (freedoms[:, 1] <= len(_DIRECTIONS))
    if nodes is not None:
        numbers, coords = nodes
        parts["coords"] = _positions(freedoms[:, 0], numbers, coords)
        parts[OUTLINE] = np.array([coords.min(axis=0), coords.max(axis=0)])
    return parts


def _direction(number: int) -> str:
    return _DIRECTIONS[number - 1] if 1 <= number <= len(_DIRECTIONS) else str(number)


def _matrix(path: Path, freedoms: Array | None) -> tuple[sp.coo_array, Array | None]:
    if formats.kind_of(path) == "text":
        return finite_element_files.symmetric_matrix(path, freedoms)
    return sp.coo_array(formats.catalog(path)[UNNAMED].read()), None


def _nodes(files: dict[str, Path]) -> tuple[Array, Array] | None:
    if "deck" in files:
        return finite_element_files.deck_nodes(files["deck"])
    if "positions" not in files:
        return None
    table = formats.read_array(files["positions"])[0]
    if table.shape[1] == _TRANSLATIONS + 1:
        return table[:, 0].astype(np.int64), table[:, 1:]
    return np.arange(1, len(table) + 1), table


def _alike_at_each_node(files: dict[str, Path], nodes: tuple[Array, Array] | None, size: int) -> Array | None:
    """Nodes and directions, if each node has three or six. ANSYS lists the nodes in the order of the rows."""
    if "order" in files:
        numbers = np.ravel(formats.read_array(files["order"], "indices")[0]).astype(np.int64)
    elif nodes is not None and "deck" in files:
        numbers = np.sort(nodes[0])
    else:
        return None
    each, left_over = divmod(size, len(numbers))
    if left_over or each not in (_TRANSLATIONS, len(_DIRECTIONS)):
        return None
    return np.column_stack([np.repeat(numbers, each), np.tile(np.arange(1, each + 1), len(numbers))])


def _positions(wanted: Array, numbers: Array, coords: Array) -> Array:
    """NaN for nodes that the solver has added."""
    order = np.argsort(numbers)
    rows = order[np.searchsorted(numbers[order], wanted).clip(max=len(numbers) - 1)]
    return np.where((numbers[rows] == wanted)[:, None], coords[rows], np.nan)
