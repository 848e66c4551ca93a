"""Reading meshes through PyVista and VTK."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lrbal._base import InputError
from lrbal._io.variables import damaged, reading
from lrbal._model.mesh import Grid, pyvista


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


def read_grid(path: Path, only: str | None = None) -> Grid:
    """With all its arrays, or where the format allows it with `only` one."""
    with through_vtk(path) as library:
        try:
            reader = library.get_reader(path).reader
        except ValueError:
            raise InputError(f"{path} is no mesh that VTK reads; save it as .vtu, .vtk or .xdmf.") from None
        if only and path.suffix.lower() != ".vtm" and hasattr(reader, "GetPointDataArraySelection"):
            reader.UpdateInformation()
            for selection in (reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()):
                selection.DisableAllArrays()
                selection.EnableArray(only)
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):  # of a legacy file
            getattr(reader, f"ReadAll{kind}On", lambda: None)()
        reader.Update()
        output = library.wrap(reader.GetOutputDataObject(0))
    return one_grid([output], path)


def one_grid(pieces: list[Grid], path: Path) -> Grid:
    """The pieces of the highest dimension, one after another. Those of the boundary are left out."""
    library = pyvista(path)

    def leaves(piece: Grid) -> list[Grid]:
        if isinstance(piece, library.DataSet):
            return [piece] if piece.n_points else []
        return [leaf for block in piece or () for leaf in leaves(block)]

    grids = [leaf for piece in pieces for leaf in leaves(piece)]
    if not grids:
        raise damaged(path, "it has no points")
    if len(grids) > 1:
        dimensions = [grid.GetCell(0).GetCellDimension() if grid.n_cells else 0 for grid in grids]
        grids = [grid for grid, dimension in zip(grids, dimensions) if dimension == max(dimensions)]
    return grids[0] if len(grids) == 1 else library.MultiBlock(grids).combine(merge_points=False)
