"""The nodes on the outer surface of a deck's elements: those of the faces that only one element has."""

import numpy as np

from lrbal._base import Array
from lrbal._io.decks.element_types import ElementType

# By the dimensions and the number of corners: the corners of each face, and of each edge in the order of the nodes
# that an element of the second order has on them. The numbering is Abaqus's, which CalculiX shares.
_SHAPES = {
    (2, 3): ("12 23 31", "12 23 31"),
    (2, 4): ("12 23 34 41", "12 23 34 41"),
    (3, 4): ("123 124 234 134", "12 23 31 14 24 34"),
    (3, 5): ("1234 125 235 345 145", "12 23 34 41 15 25 35 45"),
    (3, 6): ("123 456 1245 2356 1346", "12 23 31 45 56 64 14 25 36"),
    (3, 8): ("1234 5678 1256 2367 3478 1458", "12 23 34 41 56 67 78 85 15 26 37 48"),
}
_MOST_CORNERS = 4  # of a face


def _faces_of(kind: ElementType) -> list[tuple[list[int], list[int]]] | None:
    """The corners of each face, and all its nodes, as columns of a table of elements."""
    for (dimensions, corners), (faces, edges) in _SHAPES.items():
        if dimensions == kind.fills and kind.nodes in (corners, corners + len(edges.split())):
            midside = list(enumerate(edges.split(), corners + 1))[: kind.nodes - corners]
            return [
                (list(map(int, face)), [*map(int, face), *(node for node, edge in midside if set(edge) <= set(face))])
                for face in faces.split()
            ]
    return None


def inner_nodes(elements: list[tuple[ElementType, Array]]) -> Array | None:
    """Those that lie inside a body. None if the faces of some element are not known."""
    bodies = [(_faces_of(kind), table) for kind, table in elements if kind.fills]
    if any(faces is None for faces, _ in bodies):
        return None
    sides = [(table[:, corners], table[:, nodes]) for faces, table in bodies for corners, nodes in faces or ()]
    if not sides:
        return np.empty(0, int)
    _, which, copies = np.unique(
        np.vstack([_signature(corners) for corners, _ in sides]), axis=0, return_inverse=True, return_counts=True
    )
    is_outer = np.split(copies[which.ravel()] == 1, np.cumsum([len(corners) for corners, _ in sides])[:-1])
    outer = [nodes[own & _has_area(corners)].ravel() for (corners, nodes), own in zip(sides, is_outer)]
    return np.setdiff1d(np.concatenate([table[:, 1:].ravel() for _, table in bodies]), np.concatenate(outer))


def _signature(corners: Array) -> Array:
    """Sorted, and with zeros for repeats, since a brick may be collapsed to a wedge."""
    corners = np.sort(np.pad(corners, ((0, 0), (_MOST_CORNERS - corners.shape[1], 0))), axis=1)
    return np.sort(np.where(np.diff(corners, axis=1, prepend=0) == 0, 0, corners), axis=1)


def _has_area(corners: Array) -> Array:
    return np.count_nonzero(_signature(corners), axis=1) >= min(corners.shape[1], 3)
