"""A thinned copy, on rank 0, of something that has a size at each candidate. Gathering it is collective."""

from typing import NamedTuple

import numpy as np

from lrbal._balancing.candidates import Catalogue
from lrbal._base import Array
from lrbal._model.sites import OnMesh
from lrbal._parallel.layout import Layout

_MOST_POINTS = 60_000  # more do not show at this size, and are slow to triangulate
_MOST_CELLS = 400_000  # of a mesh that is drawn itself
_MOST_CURVES = 6  # that can be told apart
_VISIBLE = 0.02  # of the largest size; the view is cut to where it is above this
_PROMINENT = 0.5  # the same for a second map that shares the view, and seldom falls as low
_LEAST_CUT = 0.2  # of the domain along an axis; a smaller cut gains little, and hides an edge such as a clamped one
_MARGIN = 0.08  # of the view, around it
_FLAT = 1e-6  # of the largest extent: an axis along which the points spread less is left out
_GOLDEN_RATIO = 0.6180339887498949  # thins evenly, without falling into step with the rows of a grid


class Faces(NamedTuple):
    """The triangles of a plane mesh, with a size at each point or on each triangle."""

    points: Array
    triangles: Array
    sizes: Array
    at_points: bool


class Map(NamedTuple):
    axes: list[int]  # those of the coordinates that are shown; none if the points are just numbered
    points: Array
    sizes: Array
    holes: Array  # a mask of the points that are no part of the domain
    view: Array  # the lowest and the highest corner
    curves: Array  # on a line, the parts that the sizes are made of
    faces: Faces | None


def worth_showing(candidates: Catalogue, sizes: Array, beside: Array | None) -> Array:
    """A mask of the candidates that the view must hold, for a map of `sizes` and one `beside` it."""
    layout, coords = candidates.layout, candidates.coords
    counted = np.ones(layout.local, bool) if candidates.never is None else ~candidates.never
    if coords is not None and _extended_axes(coords, layout):
        counted &= np.isfinite(coords).all(axis=1)

    def above(values: Array, share: float) -> Array:
        largest = layout.comm.max(values[counted].max(initial=0))
        return counted & (values >= share * largest)

    visible = above(sizes, _VISIBLE)
    return visible if beside is None else visible | above(beside, _PROMINENT)


def gather_map(
    candidates: Catalogue,
    sizes: Array,
    parts: Array,
    visible: Array,
    places: Array,
    on_mesh: OnMesh | None,
    outline: Array | None,
) -> Map:
    """The candidates in the mask `visible` must be in view, and so must the positions `places`."""
    layout, coords = candidates.layout, candidates.coords
    comm = layout.comm
    axes = [] if coords is None else _extended_axes(coords, layout)
    points = layout.indices()[:, None].astype(float) if coords is None or not axes else coords[:, axes]
    located = np.isfinite(points).all(axis=1)
    holes = np.zeros(layout.local, bool) if candidates.never is None else candidates.never
    sizes = np.where(holes, 0, sizes)
    marks = places[:, axes] if axes and len(places) else np.empty((0, points.shape[1]))
    whole = _box(points[located], layout)
    if outline is not None and axes and max(axes) < outline.shape[1]:
        whole = _with_held_nodes(whole, outline[:, axes])
    view = _box(np.vstack([points[located & visible], marks]), layout)
    view = np.clip(view + _MARGIN * np.outer([-1, 1], np.ptp(view, axis=0)), *whole)
    view = np.where(np.ptp(view, axis=0) > 0, view, whole)
    is_worth_cutting = np.ptp(view, axis=0) < (1 - _LEAST_CUT) * np.ptp(whole, axis=0)
    view = np.where(is_worth_cutting, view, whole)
    if not axes:
        view = whole

    around = view + _MARGIN * np.outer([-1, 1], np.ptp(view, axis=0))
    kept = located & np.all((points >= around[0]) & (points <= around[1]), axis=1)
    kept &= (layout.indices() * _GOLDEN_RATIO) % 1 < _MOST_POINTS / max(comm.count(kept), 1)
    curves = abs(parts[kept, : _MOST_CURVES if len(axes) < 2 else 0]) * ~holes[kept, None]
    faces = _faces(layout, sizes, axes, on_mesh) if on_mesh and len(axes) == 2 else None
    thinned = (layout.collect(X[kept]) for X in (points, sizes, holes))
    return Map(axes, *thinned, view, layout.collect(curves), faces)  # type: ignore[call-arg, arg-type]


def _with_held_nodes(box: Array, outline: Array) -> Array:
    """An outline that is far larger comes from reference nodes, which are no part of the body."""
    both = np.array([np.minimum(box[0], outline[0]), np.maximum(box[1], outline[1])])
    is_near = np.ptp(box, axis=0) >= (1 - _LEAST_CUT) * np.ptp(both, axis=0)
    return np.where(is_near, both, box)


def _box(points: Array, layout: Layout) -> Array:
    low = layout.comm.min(np.fmin.reduce(points, axis=0, initial=np.inf))
    high = layout.comm.max(np.fmax.reduce(points, axis=0, initial=-np.inf))
    return np.array([low, high])


def _extended_axes(coords: Array, layout: Layout) -> list[int]:
    low, high = _box(coords[np.isfinite(coords).all(axis=1)], layout)
    extents = (high - low)[:3]
    return np.flatnonzero((extents > 0) & (extents > _FLAT * extents.max())).tolist()


def _faces(layout: Layout, sizes: Array, axes: list[int], on_mesh: OnMesh) -> Faces | None:
    """Of the fields that lie on the same sites as the first."""
    first = on_mesh.fields[0]
    if first.spread.sites > _MOST_CELLS:
        return None
    whole = layout.collect(sizes)
    if on_mesh.mesh is None:
        return None
    fields = [field for field in on_mesh.fields if field.kind == first.kind]
    at_sites = np.linalg.norm(np.hstack([field.spread.by_site(whole[field.rows]) for field in fields]), axis=1)
    triangles, cells = on_mesh.mesh.triangles()
    at_points = first.kind == "point"
    points = np.asarray(on_mesh.mesh.grid.points)[:, axes]
    return Faces(points, triangles, at_sites if at_points else at_sites[cells], at_points) if len(triangles) else None
