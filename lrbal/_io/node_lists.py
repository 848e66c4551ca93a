"""The files in which finite-element codes say which node a row or a number stands for."""

import io
import re
from pathlib import Path

import numpy as np

from lrbal._base import Array
from lrbal._io import text
from lrbal._io.variables import damaged, reading

_ABAQUS_MAP = "GLOBAL TO LOCAL NODE AND ELEMENT MAPS"
_ABAQUS_NODE = re.compile(r"^ *(\d+) +(\d+) *(.*?) *$", re.M)
_ANSYS_TITLE = re.compile(r"\s*Matrix Eqn", re.I)
_ANSYS_DIRECTIONS = {"UX": 1, "UY": 2, "UZ": 3, "ROTX": 4, "ROTY": 5, "ROTZ": 6, "WARP": 7, "PRES": 8, "TEMP": 11}
_HEAD_BYTES = 256


def calculix_freedoms(path: Path) -> Array:
    """The node and the direction of each row."""
    with reading(path):
        lines = text.decode(text.read_bytes(path))
        return np.loadtxt(io.StringIO(lines.replace(".", " ").replace(",", " ")), np.int64, ndmin=2).reshape(-1, 2)


def ansys_freedoms(path: Path) -> Array | None:
    """Likewise from HBMAT's mapping, with 0 for another direction. None if this is no such file."""
    with reading(path):
        if not _ANSYS_TITLE.match(text.decode(text.read_bytes(path, _HEAD_BYTES))):
            return None
        rows = [line.split() for line in text.decode(text.read_bytes(path)).strip().splitlines()[1:]]
        table = np.array(
            [(int(row), int(node), _ANSYS_DIRECTIONS.get(name, 0)) for row, node, name in filter(None, rows)]
        )
        if not np.array_equal(table[:, 0], np.arange(1, len(table) + 1)):
            raise damaged(path, "its equations are not numbered 1, 2, 3 and so on")
        return table[:, 1:]


def abaqus_numbers(path: Path) -> dict[tuple[str, int], int]:
    """From a job's .dat file: the number that the solver gave each node, by its instance and its own number."""
    with reading(path):
        _, _, maps = text.decode(text.read_bytes(path)).partition(_ABAQUS_MAP)
    nodes, *rest = re.split(r"^ *element +element|LOCAL TO GLOBAL", maps, maxsplit=1, flags=re.I | re.M)
    found = _ABAQUS_NODE.findall(nodes) if rest else []  # or else it is cut short
    return {(name.strip('"').lower(), int(own)): int(number) for number, own, name in found}
