"""The files that CalculiX, Abaqus and ANSYS export for a structure, as the variables of one model."""

import glob
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._io import formats, node_lists, triplets
from lrbal._io.decks.cards import included_files
from lrbal._io.decks.deck import read_deck
from lrbal._io.variables import UNNAMED, Variable, damaged, require_filled
from lrbal._loading import export_rows
from lrbal._loading.export_rows import RowFacts

# The files' names, less .gz. ANSYS leaves them to the user, so the usual words are looked for.
_PATTERNS = {
    "K": r".*\.sti|.*STIF\d+\.mtx|.*stiff.*\.(txt|mtx|mmf)",
    "M": r".*\.mas|.*MASS\d+\.mtx|.*mass.*\.(txt|mtx|mmf)",
    "D": r".*DMPV\d+\.mtx|.*damp.*\.(txt|mtx|mmf)",
    "freedoms": r".*\.dof",
    "deck": r".*\.inp",
    "order": r".*mapping.*\.(txt|mtx|mmf)",
    "equations": r".*\.mapping",
    "positions": r".*coord.*\.(txt|csv)",
}
_MAY_BE_SEVERAL = ("deck", "equations")
_JOB = re.compile(r"(.*?)(\.sti|_?STIF\d+\.mtx)(\.gz)?", re.I)  # the stiffness matrix of CalculiX or Abaqus
OUTLINE, NODES = "#outline", "#nodes"  # the box around all nodes, and their list. No user's variable has such a name


def exported_files(path: Path) -> dict[str, Path]:
    """By what they hold, in a folder or with the given start. Empty unless there are a stiffness and a mass."""
    files = sorted(path.iterdir() if path.is_dir() else path.parent.glob(f"{glob.escape(path.name)}*"))
    matches = {
        role: [file for file in files if re.fullmatch(pattern, _unzipped(file), re.I)]
        for role, pattern in _PATTERNS.items()
    }
    if not (matches["K"] and matches["M"]):
        return {}
    for found in (found for role, found in matches.items() if len(found) > 1 and role not in _MAY_BE_SEVERAL):
        raise InputError(f"{path} has both {found[0].name} and {found[1].name}; give the start of one model's names.")
    stiffness = matches["K"][0]
    matches["deck"] = _main_decks(matches["deck"], stiffness)
    matches["equations"] = [file for file in matches["equations"] if file.stem == stiffness.stem]
    printed = [_unzipped(deck).removesuffix(".inp") + ".dat" for deck in matches["deck"]]
    matches["printed"] = [file for file in files if _unzipped(file) in printed]
    return {role: found[0] for role, found in matches.items() if len(found) == 1}


def _unzipped(file: Path) -> str:
    return file.name.lower().removesuffix(".gz")


def _main_decks(decks: list[Path], stiffness: Path) -> list[Path]:
    """The job's own, or else those that no other includes."""
    job = _JOB.fullmatch(stiffness.name)
    own = [deck for deck in decks if job and _unzipped(deck) == f"{job[1].lower()}.inp"]
    if own or len(decks) < 2:
        return own or decks
    included = set().union(*map(included_files, decks))
    outermost = [deck for deck in decks if deck.resolve() not in included] or decks[:1]
    if len(outermost) > 1:
        assume(
            f"Neither {outermost[0].name} nor {outermost[1].name} is named like {stiffness.name}, so no deck is read; "
            "keep only the job's own in the folder."
        )
    return outermost


def read_export(files: dict[str, Path]) -> dict[str, Any]:
    """M and K, and whichever of D, labels, rotations, coords, outline and nodes the files give. For one rank."""
    if not _JOB.fullmatch(files["K"].name):
        taken = ", ".join(f"{files[role].name} for {role}" for role in "KMD" if role in files)
        assume(f"By their names, the files are taken so: {taken}; choose others with `names`.")
    K, freedoms = _matrix(files["K"], None, 0)
    size = K.shape[0]
    parts: dict[str, Any] = {"K": K}
    for role in (role for role in ("M", "D") if role in files):
        M, _ = _matrix(files[role], freedoms, size)
        if M.shape[0] > size:
            raise InputError(
                f"{files[role]} has more rows than {files['K']}, which may be cut short; export both in one step."
            )
        parts[role] = sp.coo_array((M.data, M.coords), K.shape)  # the last degrees of freedom may have no mass
    rows = _rows(files, freedoms, size)
    _require_whole(files, K, parts["M"], rows.barred)
    for M in parts.values():
        M.eliminate_zeros()
    if rows.labels is not None:
        parts |= {"labels": rows.labels, "rotations": rows.barred}
    if rows.coords is not None and rows.all_coords is not None and not np.isnan(rows.coords).all():
        parts["coords"] = rows.coords
        parts[OUTLINE] = np.array([np.nanmin(rows.all_coords, axis=0), np.nanmax(rows.all_coords, axis=0)])
    if rows.nodes is not None:
        parts[NODES] = rows.nodes
    return parts


def _matrix(path: Path, freedoms: Array | None, expected: int) -> tuple[sp.coo_array, Array | None]:
    if formats.kind_of(path) == "text":
        M, freedoms = triplets.symmetric_matrix(path, freedoms)
        require_filled(path, Variable(M.shape, lambda: M, entries=lambda: M.nnz), expected)
        return M, freedoms
    variable = formats.catalog(path)[UNNAMED]
    require_filled(path, variable, expected)
    return sp.coo_array(variable.read()), None


def _require_whole(files: dict[str, Path], K: sp.coo_array, M: sp.coo_array, barred: Array | None) -> None:
    """Lists that state no size may be cut between two lines. Their last entry is then not the last diagonal one."""
    last = K.shape[0] - 1
    is_listed = {role: formats.kind_of(files[role]) == "text" for role in "KM"}
    has_mass = _on_diagonal(M)
    if is_listed["K"] and has_mass[last] and not _on_diagonal(K)[last]:
        raise damaged(files["K"], "its last row has no diagonal entry")
    if not is_listed["M"] or has_mass[last]:
        return
    lists_zeros = not M.data.all()  # as CalculiX does, for every row
    if lists_zeros or not has_mass[M.row].all():
        raise damaged(files["M"], "its last rows have no diagonal entries")
    first = M.row.max() + 1
    assume(
        f"{files['M']} ends before row {first + 1} of {last + 1}, so the rows from there on are taken to have no mass; "
        "if it is cut short, export it again.",
        doubtful=barred is None or not barred[first:].all(),
    )


def _on_diagonal(M: sp.coo_array) -> Array:
    """Whether each row has an entry there, even a zero."""
    return np.bincount(M.row[M.row == M.col], minlength=M.shape[0]) > 0


def _rows(files: dict[str, Path], freedoms: Array | None, size: int) -> RowFacts:
    is_calculix = "freedoms" in files or _unzipped(files["K"]).endswith(".sti")
    deck = read_deck(files["deck"], is_calculix) if "deck" in files else None
    if "freedoms" in files:
        freedoms = node_lists.calculix_freedoms(files["freedoms"])
        export_rows.require_one_a_row(files["freedoms"], freedoms, size)
        return export_rows.with_table(export_rows.of_calculix(freedoms, deck), freedoms, files.get("positions"))
    if freedoms is not None:
        rows = export_rows.of_abaqus(freedoms, deck, files.get("printed"))
        return export_rows.with_table(rows, freedoms, files.get("positions"))
    if mapping := files.get("equations", files.get("order")):
        return export_rows.of_ansys(mapping, files.get("positions"), deck, size)
    if deck is None:
        return RowFacts()
    if is_calculix:
        return export_rows.unnamed(f"{files['K']} has no .dof file beside it")
    return export_rows.of_elements(deck, size, files.get("printed"))
