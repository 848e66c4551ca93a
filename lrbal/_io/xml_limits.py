"""A look through an XML file before a library reads it. Those follow any nesting, and allocate what is claimed."""

import math
import re
from contextlib import suppress
from pathlib import Path
from xml.parsers import expat

from lrbal._base import InputError
from lrbal._io.variables import DEEPEST, damaged, too_deep

_COUNTS = ("NumberOfPoints", "NumberOfCells", "NumberOfPolys", "NumberOfLines", "NumberOfVerts", "NumberOfTuples")
_ON_A_GRID = ("Points", "PointData", "CellData")  # their arrays are as large as the extent of their piece
_BEST_PACKING = 10**4  # values in a byte; no compressor of VTK's reaches it
_CHUNK = 2**20  # bytes


def require_sound_xml(path: Path, with_pieces: bool = False) -> None:
    """`with_pieces` also checks the files that a VTK file lists. Other faults are left to the file's reader."""
    checked: set[Path] = set()

    def visit(file: Path, outer: tuple[Path, ...]) -> None:
        if file.resolve() in outer:
            raise InputError(f"{file} lists itself as one of its pieces; correct it.")
        if len(outer) > DEEPEST:
            raise too_deep(path)
        if file.resolve() in checked:
            return
        checked.add(file.resolve())
        for piece in _scanned(file):
            if with_pieces and piece.is_file():
                visit(piece, (*outer, file.resolve()))

    visit(path, ())


def _scanned(path: Path) -> list[Path]:
    """The files that it lists."""
    most = _BEST_PACKING * path.stat().st_size
    pieces = []
    opened: list[tuple[str, dict[str, str]]] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(opened) > DEEPEST:
            raise too_deep(path)
        if tag == "DataArray" and len(opened) > 1 and opened[-1][0] in _ON_A_GRID:
            extent = opened[-2][1].get("Extent", "")
            if _cells_within(extent) > most:
                raise damaged(path, f"it is far too short for Extent={extent}")
        if tag == "AppendedData" and not _is_closed(path):
            raise damaged(path, "it ends within its data")
        opened.append((tag, attributes))
        for name, value in attributes.items():
            if name in _COUNTS and value.strip().isdigit() and int(value) > most:
                raise damaged(path, f"it is far too short for {name}={value}")
            if name in ("file", "Source"):
                pieces.append(path.parent / value)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: opened.pop()
    with open(path, "rb") as file, suppress(expat.ExpatError):  # VTK's raw data, at the end, are no XML
        while chunk := file.read(_CHUNK):
            parser.Parse(chunk)
    return pieces


def _is_closed(path: Path) -> bool:
    """VTK takes whatever is in memory for raw data that are missing."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - _CHUNK, 0))
        return bool(re.search(rb"</(AppendedData|VTKFile)", file.read()))


def _cells_within(extent: str) -> int:
    ends = list(map(int, re.findall(r"-?\d+", extent)))
    return math.prod(max(last - first, 1) for first, last in zip(ends[::2], ends[1::2]))
