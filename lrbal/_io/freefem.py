"""FreeFEM's matrices and vectors, as `ofstream <<` writes them, and the vertices of its meshes."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from lrbal._base import InputError
from lrbal._io import endings, text, triplets
from lrbal._io.variables import UNNAMED, Catalog, Variable, damaged, reading, require_fit

_TITLE = r"\s*#\s*(HashMatrix|Sparse Matrix \(Morse\))"
# The title, any comments, and the line with the sizes.
_HEADER = re.compile(_TITLE + r"(.*)\n(?:[ \t]*(?:#.*)?\n)*(.*)(?:\n|$)")
_LENGTH = re.compile(r"\d+\t[ \t]*\n\t")  # of a vector, whose values follow five to a line
_MEDIT_VERTICES = re.compile(r"^ *Vertices\s+(\d+)", re.M)  # in a .mesh file
_HEADER_BYTES = 4096


def is_matrix(head: bytes) -> bool:
    return bool(re.match(_TITLE, text.decode(head)))


def catalog(path: Path) -> Catalog:
    """One that FreeFEM holds by rows has the Morse form, which counts from one. The COO form says where it starts."""
    found = _HEADER.match(text.decode(text.read_bytes(path, _HEADER_BYTES)))
    if not found:
        raise damaged(path, "it ends within its header")
    is_morse = "Morse" in found[1]
    if not is_morse and "(COO)" not in found[2]:
        raise InputError(f"{path} is a FreeFEM matrix in an unknown form; call its .COO before writing it.")
    sizes = found[3].split()
    if len(sizes) < (4 if is_morse else 5) or not all(map(str.isdigit, sizes[:5])):
        raise damaged(path, "the line with its sizes is missing or wrong")
    if is_morse:
        rows, columns, half, count, first = (*map(int, sizes[:4]), 1)
    else:
        rows, columns, count, half, first = map(int, sizes[:5])
    require_fit(path, (rows, columns), 24 * count)

    def read() -> sp.csr_array:
        with reading(path):
            table = triplets.numbers(path, skipped=found.end())
            if len(table) != count or table.shape[1] not in (3, 4):
                raise damaged(path, f"it promises {count} entries, and has {len(table)}")
            values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
            if half > 1 and np.any(values.imag):
                raise InputError(f"{path} is half of a complex matrix of an unknown symmetry; assemble it with sym=0.")
            M = sp.coo_array((values, triplets.indices(path, table[:, :2], first).T), (rows, columns))
            return sp.csr_array(triplets.mirrored(M) if half else M)

    return {UNNAMED: Variable((rows, columns), read, entries=lambda: count)}


def is_vector(head: bytes) -> bool:
    return bool(_LENGTH.match(text.decode(head)))


def vector(path: Path) -> Catalog:
    content = text.decode(text.read_bytes(path))
    length, *words = re.sub("[(,)]", " ", content).split()
    is_complex = "(" in content
    if len(words) != int(length) * (1 + is_complex):
        raise damaged(path, f"it promises {length} values, and has {len(words) // (1 + is_complex)}")
    endings.check_ending(path, content)
    values = np.array(words, float).view(complex if is_complex else float)[:, None]
    return {UNNAMED: Variable(values.shape, lambda: values)}


def is_mesh(path: Path, head: bytes) -> bool:
    """What `savemesh` writes. A .msh file starts with three counts, where one of Gmsh's starts otherwise."""
    start = text.decode(head)
    is_own = path.suffix.lower() == ".msh" and re.match(r"\s*\d+ +\d+ +\d+ *\n", start)
    return bool(is_own) or start.lstrip().startswith("MeshVersionFormatted")


def vertices(path: Path) -> Catalog:
    """They are the positions of the states for linear elements. Each line ends with a label."""
    content = text.decode(text.read_bytes(path))
    found = _MEDIT_VERTICES.search(content) or re.match(r"\s*(\d+).*", content)
    if not found:
        raise damaged(path, "it has no vertices")
    count = int(found[1])
    table = np.loadtxt(content[found.end() :].strip().splitlines()[:count], ndmin=2)
    if len(table) != count or table.shape[1] not in (3, 4):
        raise damaged(path, f"it promises {count} vertices, and has {len(table)} lines of {table.shape[1]} numbers")
    points = table[:, :-1]
    return {UNNAMED: Variable(points.shape, lambda: points)}
