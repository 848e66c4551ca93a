"""The outer surface of a mesh of PyVista."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lrbal._base import Array, from_extra

_FLAT, _SAME = 1e-6, 1e-12  # of the largest extent


def on_surface(grid: Any, is_body: Array, is_shell: bool) -> tuple[Array, Array]:
    """Masks of its points and of its cells, whose numbers are the array "cells". Only cells of the body count."""
    body = grid.extract_cells(is_body).clean()  # pieces from a parallel run each have their own copy of a point
    surface = skin(body, with_midside_nodes=True)
    dimensions = body.get_cell(0).dimension
    if dimensions == 2 and not is_shell and len(_normals(body.points)):
        surface = surface.extract_feature_edges(feature_edges=False, manifold_edges=False, non_manifold_edges=False)
    cells = np.asarray(surface.cell_data["cells"]) if surface.n_cells else np.empty(0, int)
    if dimensions == 3:
        cells = cells[_are_sides(surface.cell_centers().points, grid.cell_centers().points, cells)]
    distances, _ = KDTree(surface.points).query(grid.points, distance_upper_bound=_SAME * grid.length)
    return distances < np.inf, np.isin(np.arange(grid.n_cells), cells)


def skin(grid: Any, with_midside_nodes: bool) -> Any:
    """Its outer faces. Without those nodes, cells of a higher order get straight edges, and there are no new points."""
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    surface = vtkDataSetSurfaceFilter()
    surface.SetNonlinearSubdivisionLevel(int(with_midside_nodes))
    surface.SetInputData(grid)
    surface.Update()
    return from_extra("pyvista", "mesh", "a mesh's surface").wrap(surface.GetOutput())


def _normals(points: Array) -> Array:
    """As rows: the directions in which the points do not spread."""
    points = np.asarray(points, float)
    squares, directions = np.linalg.eigh(np.cov(points.T, ddof=0))
    return directions.T[squares <= _FLAT**2 * squares[-1]]


def _are_sides(faces: Array, centres: Array, cells: Array) -> Array:
    """Finite volumes model a plane by one layer of cells, whose front and back are no surface. Arrays are centres."""
    offsets = np.asarray(faces, float) - centres[cells]
    return np.linalg.norm(offsets @ _normals(centres).T, axis=1) <= np.linalg.norm(offsets, axis=1) / 2
