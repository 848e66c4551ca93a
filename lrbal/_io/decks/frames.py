"""Abaqus's coordinate systems. Points are rows, and angles are in degrees."""

from typing import NamedTuple

import numpy as np

from lrbal._base import Array, InputError
from lrbal._io.decks.cards import Card
from lrbal._io.variables import damaged


class Frame(NamedTuple):
    origin: Array
    axes: Array  # as rows

    def to_global(self, points: Array) -> Array:
        return self.origin + points @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def cartesian(card: Card, points: Array) -> Array:
    """Those of *NODE. The second angle of a spherical system rises from the x-y plane."""
    system = card.option("system", "r")[:1]
    if system == "r":
        return points
    if system not in ("c", "s"):
        raise InputError(f"{card.path} has *NODE with SYSTEM={card.parameters['system']}; use R, C or S.")
    radius, angle, height = points.T
    if system == "s":
        radius, height = radius * np.cos(np.radians(height)), radius * np.sin(np.radians(height))
    return np.column_stack([radius * np.cos(np.radians(angle)), radius * np.sin(np.radians(angle)), height])


def system_frame(card: Card) -> Frame:
    """Of *SYSTEM: an origin, perhaps a point on the x axis, and perhaps one in the x-y plane."""
    rows = list(card.rows())
    if not rows:
        return GLOBAL
    origin, on_axis = np.reshape(card.numbers(rows[0], 6), (2, 3))
    if len(rows) == 1 and (len(rows[0]) <= 3 or np.array_equal(origin, on_axis)):
        return Frame(origin, GLOBAL.axes)
    x = on_axis - origin
    if len(rows) == 1:
        x, z = x * [1, 1, 0], GLOBAL.axes[2]
    else:
        z = np.cross(x, card.numbers(rows[1], 3) - origin)
    x, z = _unit(card, x), _unit(card, z)
    return Frame(origin, np.array([x, np.cross(z, x), z]))


def instance_frame(card: Card) -> Frame:
    """Of *INSTANCE: a translation, and after it perhaps a rotation about the axis through two points."""
    from scipy.spatial.transform import Rotation

    rows = list(card.rows())
    if rows and len(rows[0]) > 3:  # the line of the translation was left empty
        rows.insert(0, [])
    shift = np.array(card.numbers(rows[0] if rows else [], 3))
    turn = np.array(card.numbers(rows[1] if len(rows) > 1 else [], 7))
    if np.isnan(turn).any():
        return Frame(np.full(3, np.nan), GLOBAL.axes)
    start, end, angle = turn[:3], turn[3:6], turn[6]
    if not angle:
        return Frame(shift, GLOBAL.axes)
    axes = Rotation.from_rotvec(angle * _unit(card, end - start), degrees=True).as_matrix().T
    return Frame(start + (shift - start) @ axes, axes)


def _unit(card: Card, vector: Array) -> Array:
    if not vector.any():
        raise damaged(card.path, f"the points of *{card.keyword.upper()} define no axes")
    return vector / np.linalg.norm(vector)
