"""Meshes in other programs' formats, with their points and cells as the file numbers them. VTK does not always."""

import re
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._io import endings, formats, text
from lrbal._io.variables import damaged, reading, require_filled
from lrbal._io.vtk_files import leaves, main_pieces, one_grid, read_blocks, through_vtk
from lrbal._model.mesh import Grid, Mesh, Site, pyvista

_EXODUS = (".e", ".exo", ".ex2", ".exii")
_GENESIS = (".g", ".gen")  # Exodus without results, unless it is text
_WITHOUT_NODES = (".stl", ".tri", ".facet", ".gltf", ".glb", ".3ds", ".wrl", ".vrml")  # VTK merges or copies points
_BY_ZONES = (".cas", ".h5")  # Fluent numbers its cells through all zones, and VTK sorts them by zone
_TEXTS = (".vtk", ".obj", ".ply", ".dat", ".inp")
_VERTEX = re.compile(r"^[ \t]*v[ \t]+(\S+)[ \t]+(\S+)[ \t]+(\S+)", re.M)
_ELEMENT_NUMBERS = "ImplicitElementId"
_SINGLE_PRECISION = 1e-6


def read_mesh(path: Path) -> Mesh:
    suffix = path.suffix.lower()
    if suffix in _EXODUS or (suffix in _GENESIS and formats.kind_of(path) in ("netcdf", "hdf5")):
        return Mesh(_exodus(path))
    pieces = main_pieces([read_blocks(path)], path)
    if suffix in _TEXTS:
        _check_ending(path)
    if len(pieces) > 1:
        assume(f"The values are taken to follow the {len(pieces)} blocks of {path} in turn; if not, give `coords`.")
    is_vtk = suffix.startswith((".vt", ".pv"))
    shares_points = not is_vtk and all(np.array_equal(piece.points, pieces[0].points) for piece in pieces[1:])
    grid = _on_shared_points(pieces, path) if len(pieces) > 1 and shares_points else one_grid(pieces, path)
    unnumbered: list[Site] = []
    if suffix in _WITHOUT_NODES or (suffix == ".obj" and not _has_the_vertices(grid, path)):
        unnumbered.append("point")
    if suffix in _BY_ZONES and len(pieces) > 1:
        unnumbered.append("cell")
    refusals = {
        kind: f"VTK numbers the {kind}s of {path} in its own way, so they may not match the values; save the mesh as "
        ".vtu in their order, or give `coords` and `weights`."
        for kind in unnumbered
    }
    return Mesh(grid, refusals)


def _check_ending(path: Path) -> None:
    with reading(path), open(path, "rb") as file:
        is_binary = b"binary" in file.read(endings.TAIL_LENGTH).lower()
        file.seek(max(path.stat().st_size - endings.TAIL_LENGTH, 0))
        tail = file.read()
    if not is_binary:
        endings.check_ending(path, text.decode(tail), of_integers=True)


def _has_the_vertices(grid: Grid, path: Path) -> bool:
    """VTK gives each face of an .obj file points of its own, if normals or textures are numbered otherwise."""
    with reading(path):
        listed = np.array(_VERTEX.findall(text.decode(text.read_bytes(path))), float)
    return listed.shape == grid.points.shape and np.allclose(listed, grid.points, rtol=_SINGLE_PRECISION, atol=0)


def _exodus(path: Path) -> Grid:
    """By itself VTK numbers each block's points as its cells meet them, sorts the blocks, and moves the points."""
    if formats.kind_of(path) not in ("netcdf", "hdf5"):
        raise damaged(path, "it is not netCDF, as Exodus is")
    for name, variable in formats.catalog(path).items():  # that refuses a cut file, for which VTK would read zeros
        if name in ("coord", "coordx") or name.startswith("connect"):
            require_filled(path, variable)
    with through_vtk(path) as library:
        from vtkmodules.vtkIOExodus import vtkExodusIIReader

        reader = vtkExodusIIReader()
        reader.SetFileName(str(path))
        reader.SetSqueezePoints(False)
        reader.SetApplyDisplacements(False)
        reader.SetGenerateImplicitElementIdArray(True)
        reader.Update()
        blocks = [block for block in leaves(library.wrap(reader.GetOutput())) if block.n_cells]
    if not blocks:
        raise damaged(path, "it has no elements")
    blocks.sort(key=lambda block: block.cell_data[_ELEMENT_NUMBERS][0])
    return blocks[0] if len(blocks) == 1 else _on_shared_points(blocks, path)


def _on_shared_points(blocks: list[Grid], path: Path) -> Grid:
    """The cells of blocks that each have all the points."""
    library = pyvista(path)
    grids = [block.cast_to_unstructured_grid() for block in blocks]
    kinds: Array = np.concatenate([grid.celltypes for grid in grids])
    if np.any(kinds == library.CellType.POLYHEDRON):
        raise InputError(f"{path} has polyhedra in several blocks, which VTK renumbers; save it as one block.")
    return library.UnstructuredGrid(np.concatenate([grid.cells for grid in grids]), kinds, grids[0].points)
