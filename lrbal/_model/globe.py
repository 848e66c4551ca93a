"""Positions that are longitudes and latitudes, in degrees."""

from typing import NamedTuple

import numpy as np

from lrbal._base import Array


class Globe(NamedTuple):
    """The columns of the coordinates that hold them."""

    longitude: int
    latitude: int

    def embedded(self, coords: Array) -> Array:
        """Points on the unit sphere, and then the other columns."""
        east, north = np.radians(coords[:, list(self)].T)
        on_sphere = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return np.column_stack([*on_sphere, np.delete(coords, self, axis=1)])

    def projected(self, points: Array) -> Array:
        """The way back, also for a mean of such points."""
        x, y, z = points[:, :3].T
        coords = np.empty((len(points), points.shape[1] - 1))
        coords[:, np.delete(np.arange(coords.shape[1]), self)] = points[:, 3:]
        coords[:, self.longitude] = np.degrees(np.arctan2(y, x))
        coords[:, self.latitude] = np.degrees(np.arctan2(z, np.hypot(x, y)))
        return coords


def chord(degrees: float) -> float:
    """Between two points of the unit sphere that are so far apart along a great circle."""
    return 2 * np.sin(np.radians(degrees) / 2) if degrees <= 180 else np.inf
