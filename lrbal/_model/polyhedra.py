"""The volumes of polyhedral cells. VTK gives that of the convex hull, which for a thin, warped cell is many times more.

As in finite-volume codes, each face is a fan of triangles around its centre, and the divergence theorem sums them.
"""

from typing import Any

import numpy as np

from lrbal._base import Array

_CELLS_AT_ONCE = 20_000  # each has some 80 triangles
_CLOSED = 1e-9  # of the surface: what the area vectors of faces that all point outwards, or all inwards, may sum to


def polyhedron_volumes(grid: Any) -> Array:
    """For each cell. NaN if it is no polyhedron, or if its faces do not all point the same way."""
    volumes = np.full(grid.n_cells, np.nan)
    if not hasattr(grid, "GetPolyhedronFaces") or not grid.GetPolyhedronFaces():
        return volumes
    faces_of_cells, corners_of_faces = _Lists(grid.GetPolyhedronFaceLocations()), _Lists(grid.GetPolyhedronFaces())
    polyhedra, points = np.flatnonzero(faces_of_cells.lengths), np.asarray(grid.points, float)
    for start in range(0, len(polyhedra), _CELLS_AT_ONCE):
        cells = polyhedra[start : start + _CELLS_AT_ONCE]
        faces, first_faces = faces_of_cells.joined(cells)
        corners, first_corners = corners_of_faces.joined(faces)
        centres, areas = _fans(points[corners], first_corners)
        apexes = np.repeat(centres[first_faces], faces_of_cells.lengths[cells], axis=0)
        pyramids = np.sum((centres - apexes) * areas, axis=1) / 3
        gap = np.linalg.norm(np.add.reduceat(areas, first_faces), axis=1)
        surface = np.add.reduceat(np.linalg.norm(areas, axis=1), first_faces)
        volumes[cells] = np.where(gap <= _CLOSED * surface, abs(np.add.reduceat(pyramids, first_faces)), np.nan)
    return volumes


def _fans(corners: Array, firsts: Array) -> tuple[Array, Array]:
    """The centre and the area vector of each face, whose corners start at `firsts`."""
    counts = np.diff(firsts, append=len(corners))
    centres = np.add.reduceat(corners, firsts) / counts[:, None]
    spokes = corners - np.repeat(centres, counts, axis=0)
    following = np.arange(1, len(corners) + 1)
    following[firsts + counts - 1] = firsts
    return centres, np.add.reduceat(np.cross(spokes, spokes[following]), firsts) / 2


class _Lists:
    """Those of a vtkCellArray."""

    def __init__(self, cell_array: Any) -> None:
        self._offsets = np.asarray(cell_array.GetOffsetsArray())
        self._items = np.asarray(cell_array.GetConnectivityArray())
        self.lengths = np.diff(self._offsets)

    def joined(self, chosen: Array) -> tuple[Array, Array]:
        """The items of the chosen lists, one after another, and where each list starts among them."""
        lengths = self.lengths[chosen]
        starts = np.cumsum(lengths) - lengths
        return self._items[np.repeat(self._offsets[chosen] - starts, lengths) + np.arange(lengths.sum())], starts
