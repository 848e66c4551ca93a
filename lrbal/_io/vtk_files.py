"""Reading meshes through PyVista and VTK."""

import mmap
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lrbal._base import InputError
from lrbal._io import endings
from lrbal._io.variables import damaged, reading
from lrbal._io.xml_limits import require_sound_xml
from lrbal._model.mesh import Grid, pyvista

# Where a legacy file, or a PLY file, says how many points or cells follow.
_COUNT = re.compile(rb"^(?:POINTS|POINT_DATA|CELL_DATA|CELLS \d+|POLYGONS \d+|element \w+) +(\d+)", re.M)
_HEAD_BYTES = 2**16
# The sections of a legacy file that must follow another. VTK says nothing if the file ends between them.
_FOLLOWING = {
    b"UNSTRUCTURED_GRID": (b"\nCELLS ", b"\nCELL_TYPES "),
    b"EXPLICIT_STRUCTURED_GRID": (b"\nCELLS ", b"\nCELL_TYPES "),
    b"RECTILINEAR_GRID": (b"DATASET RECTILINEAR_GRID", b"Z_COORDINATES "),
}
_AS_TEXT = re.compile(rb".*\n.*\n\s*ascii", re.I)  # after a legacy file's version and title


@contextmanager
def through_vtk(path: Path) -> Iterator[Any]:
    """PyVista. VTK only prints its errors, and goes on with what it has; here they raise."""
    library = pyvista(path)
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    try:
        with reading(path):
            path.stat()
            yield library
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_INFO)
    said = window.GetOutput().splitlines()
    if any("error" in line.lower() for line in said):
        raise damaged(path, said[min(1, len(said) - 1)].rpartition("): ")[2])


def require_sound(path: Path) -> None:
    """Refuse what would crash VTK, or make it allocate far more than the file holds."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head.startswith((b"# vtk", b"ply")):
        require_sound_xml(path, with_pieces=True)
    elif (count := max(map(int, _COUNT.findall(head)), default=0)) > path.stat().st_size:
        raise damaged(path, f"it is far too short for {count} points or cells")
    else:
        _require_sections(path, head)


def _require_sections(path: Path, head: bytes) -> None:
    for earlier, later in (sections for kind, sections in _FOLLOWING.items() if kind in head.upper()):
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if (start := content.find(earlier)) >= 0 and content.find(later, start) < 0:
                raise damaged(path, f"it has no {later.decode().strip()}")


def ends_within_a_line(path: Path) -> bool:
    """Of a legacy file in text. VTK then takes whatever is in memory for the numbers that are missing."""
    with reading(path), open(path, "rb") as file:
        is_text = bool(_AS_TEXT.match(file.read(_HEAD_BYTES)))
        file.seek(-1, os.SEEK_END)
        return is_text and not file.read().isspace()


def _end_last_line(reader: Any, path: Path) -> None:
    content = path.read_text("latin-1")
    endings.check_ending(path, content, of_integers=True)
    reader.ReadFromInputStringOn()
    reader.SetInputString(content + "\n")


def read_grid(path: Path, only: str | None = None) -> Grid:
    """With all its arrays, or where the format allows it with `only` one."""
    return one_grid([read_blocks(path, only)], path)


def read_blocks(path: Path, only: str | None = None) -> Grid:
    """As VTK gives them: one data set, or a tree of them."""
    with through_vtk(path) as library:
        require_sound(path)
        try:
            reader = library.get_reader(path).reader
        except ValueError:
            raise InputError(f"{path} is no mesh that VTK reads; save it as .vtu, .vtk or .xdmf.") from None
        if only and path.suffix.lower() != ".vtm" and hasattr(reader, "GetPointDataArraySelection"):
            reader.UpdateInformation()
            for selection in (reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()):
                selection.DisableAllArrays()
                selection.EnableArray(only)
        getattr(reader, "DuplicatePointsForFaceTextureOff", lambda: None)()  # of a PLY file
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):  # of a legacy file
            getattr(reader, f"ReadAll{kind}On", lambda: None)()
        if hasattr(reader, "GetHeader") and ends_within_a_line(path):
            _end_last_line(reader, path)
        reader.Update()
        return library.wrap(reader.GetOutputDataObject(0))


def one_grid(pieces: list[Grid], path: Path) -> Grid:
    """The pieces of the highest dimension, one after another. Those of the boundary are left out."""
    grids = main_pieces(pieces, path)
    return grids[0] if len(grids) == 1 else pyvista(path).MultiBlock(grids).combine(merge_points=False)


def main_pieces(pieces: list[Grid], path: Path) -> list[Grid]:
    """The data sets of the highest dimension in these trees."""
    grids = [leaf for piece in pieces for leaf in leaves(piece)]
    if not grids:
        raise damaged(path, "it has no points")
    if len(grids) > 1:
        dimensions = [grid.GetCell(0).GetCellDimension() if grid.n_cells else 0 for grid in grids]
        grids = [grid for grid, dimension in zip(grids, dimensions) if dimension == max(dimensions)]
    return grids


def leaves(piece: Grid) -> list[Grid]:
    if isinstance(piece, pyvista("a mesh").DataSet):
        return [piece] if piece.n_points else []
    return [leaf for block in piece or () for leaf in leaves(block)]
