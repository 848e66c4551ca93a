"""A look through an XML file before a library reads it. Those follow any nesting, and allocate what is claimed."""

from contextlib import suppress
from pathlib import Path
from xml.parsers import expat

from lrbal._base import InputError
from lrbal._io.variables import DEEPEST, damaged, too_deep

_COUNTS = ("NumberOfPoints", "NumberOfCells", "NumberOfPolys", "NumberOfLines", "NumberOfVerts", "NumberOfTuples")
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
    depth = 0

    def start(_tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > DEEPEST:
            raise too_deep(path)
        for name, value in attributes.items():
            if name in _COUNTS and value.strip().isdigit() and int(value) > most:
                raise damaged(path, f"it is far too short for {name}={value}")
            if name in ("file", "Source"):
                pieces.append(path.parent / value)

    def end(_tag: str) -> None:
        nonlocal depth
        depth -= 1

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    with open(path, "rb") as file, suppress(expat.ExpatError):  # VTK's raw data, at the end, are no XML
        while chunk := file.read(_CHUNK):
            parser.Parse(chunk)
    return pieces
