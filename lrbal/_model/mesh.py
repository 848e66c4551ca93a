"""A mesh, held by PyVista: where its points and cells are, and how much each stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from lrbal._base import Array, InputError, from_extra
from lrbal._model.globe import Globe
from lrbal._model.polyhedra import polyhedron_volumes
from lrbal._model.surface import on_surface, skin

Grid: TypeAlias = Any  # a data set of PyVista, which is optional
Site = Literal["point", "cell"]

GHOSTS = "vtkGhostType"  # marks the copies of cells that another piece owns
_SIZES = ("Volume", "Area", "Length")


@dataclass(frozen=True, eq=False)
class Sites:
    """The points, or the cells, that a field has its values at."""

    coords: Array | None
    sizes: Array | None  # the length, area or volume that each stands for
    mesh: "Mesh | None" = None
    kind: Site | None = None
    globe: Globe | None = None


class Mesh:
    def __init__(self, grid: Grid, refusals: Mapping[Site, str] | None = None) -> None:
        """`refusals` say why the points, or the cells, cannot be matched with values."""
        self._refusals = refusals or {}
        self._surfaces: dict[bool, tuple[Array, Array]] = {}
        self._ghosts = grid.cell_data.get(GHOSTS)
        self.grid = grid.copy(deep=False)
        self.grid.clear_data()

    def count(self, kind: Site) -> int:
        return self.grid.n_points if kind == "point" else self.grid.n_cells

    def sites(self, kind: Site) -> Sites:
        if kind in self._refusals:
            raise InputError(self._refusals[kind])
        if kind == "cell":
            return Sites(np.array(self.grid.cell_centers().points, float), self._cell_sizes, self, kind)
        return Sites(np.array(self.grid.points, float), self._point_sizes(), self, kind)

    @cached_property
    def _cell_sizes(self) -> Array | None:
        """Cells of a lower dimension, such as the faces that mark a boundary, have none."""
        if not self.grid.n_cells:
            return None
        measured = self.grid.compute_cell_sizes()
        exact = polyhedron_volumes(self.grid)
        measured.cell_data["Volume"] = np.where(np.isnan(exact), measured.cell_data["Volume"], exact)
        for name in _SIZES:
            sizes = abs(np.array(measured.cell_data[name], float))
            if sizes.any():
                return sizes if self._ghosts is None else np.where(self._ghosts, 0, sizes)
        return None

    def _point_sizes(self) -> Array | None:
        """Each cell gives equal shares to its points. For linear elements this is the lumped mass matrix."""
        if self._cell_sizes is None:
            return None
        cells = self.grid.cast_to_unstructured_grid()
        corners = np.diff(np.asarray(cells.GetCells().GetOffsetsArray()))
        shares = np.repeat(self._cell_sizes / np.maximum(corners, 1), corners)
        return np.bincount(cells.cell_connectivity, shares, cells.n_points)

    @property
    def has_body(self) -> bool:
        """Whether its cells have a size, so that it is more than points."""
        return self._cell_sizes is not None

    def on_surface(self, kind: Site, is_shell: bool) -> Array:
        """A mask of its points or cells. The surface of a flat mesh is its edge, unless it `is_shell`."""
        assert self._cell_sizes is not None
        if is_shell not in self._surfaces:
            grid = self.with_arrays({"cells": ("cell", np.arange(self.count("cell")))}).cast_to_unstructured_grid()
            self._surfaces[is_shell] = on_surface(grid, self._cell_sizes > 0, is_shell)
        points, cells = self._surfaces[is_shell]
        return points if kind == "point" else cells

    def with_arrays(self, arrays: Mapping[str, tuple[Site, Array]]) -> Grid:
        grid = self.grid.copy(deep=False)
        for name, (kind, values) in arrays.items():
            (grid.point_data if kind == "point" else grid.cell_data)[name] = values
        return grid

    def triangles(self) -> tuple[Array, Array]:
        """Those of the surface, as points; and the cell of each."""
        grid = self.with_arrays({f"{kind}s": (kind, np.arange(self.count(kind))) for kind in ("point", "cell")})
        surface = skin(grid, with_midside_nodes=False).triangulate()
        corners = surface.faces.reshape(-1, 4)[:, 1:]
        cells = surface.cell_data["cells"][surface.n_cells - len(corners) :]  # vertices and lines come first
        return np.asarray(surface.point_data["points"])[corners], np.asarray(cells)


def pyvista(purpose: Path | str) -> Any:
    return from_extra("pyvista", "mesh", f"reading {purpose}")
