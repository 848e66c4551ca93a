"""The times and the positions that a file holds beside an array, by netCDF's CF conventions or by their names."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array
from lrbal._io import hdf5, netcdf
from lrbal._io.variables import Catalog
from lrbal._model.globe import Globe
from lrbal._model.mesh import Sites

TIME_NAMES = ("t", "time", "times", "timestamp")
_GROUP_TIME_NAMES = ("t", "time", "times")  # the timestamp of a file or a group may be that of its writing
_DIRECTIONS = (re.compile(r"x|lon", re.I), re.compile(r"y|lat", re.I), re.compile(r"z|depth|lev|height|alt", re.I))
_NORTH, _EAST = re.compile(r"degrees?_?n", re.I), re.compile(r"degrees?_?e", re.I)
_LONGITUDE, _LATITUDE = re.compile(r"lon(gitude)?", re.I), re.compile(r"lat(itude)?", re.I)
_EVEN = 1e-3  # cells whose sizes differ by less are equal ones, with coordinates in single precision


class Axes:
    """Those of the variable `name`."""

    def __init__(self, path: Path, found: Catalog, name: str) -> None:
        self.path = path
        self.name = name
        self.variable = found[name]
        self._found = found
        self.description = self._describe(name)
        dimensions = self.description.dimensions
        self.time_axis = next((k for k, dimension in enumerate(dimensions) if self._is_time(dimension)), None)

    def _describe(self, name: str) -> netcdf.Description:
        return netcdf.describe(self.path, name, self._found[name])

    def _is_time(self, dimension: str) -> bool:
        if dimension.rpartition(".")[2].lower() in TIME_NAMES:
            return True
        if dimension not in self._found:
            return False
        coordinate = self._describe(dimension)
        return coordinate.text("axis") == "T" or " since " in coordinate.text("units")

    def _values(self, name: str) -> Array | None:
        """None also for a dimension of netCDF-4 that has no coordinates."""
        if name not in self._found or "not a netCDF variable" in self._describe(name).text("NAME"):
            return None
        values = np.asarray(self._found[name].read())
        return values.astype(float) if values.dtype.kind in "iuf" else None

    def times(self, count: int, timed: bool) -> Array | None:
        """The `count` times that are stated nearest to the variable."""
        return next((times for times in self._stated_times(count, timed) if times is not None), None)

    def _stated_times(self, count: int, timed: bool) -> Iterator[Array | None]:
        """Outwards from the variable, through the groups that it lies in."""
        if timed:
            yield self._time_variable(self.description.dimensions[self.time_axis or 0], count)
        dataset = self.variable.dataset
        variables = [name for name in self._found if name.rpartition(".")[2].lower() in TIME_NAMES]
        groups = dataset.strip("/").split("/")[:-1] if dataset else self.name.split(".")[:-1]
        for depth in range(len(groups), -1, -1):
            for name in variables:
                if name.rpartition(".")[0] == ".".join(groups[:depth]):
                    yield self._time_variable(name, count)
            if depth == len(groups):
                yield _time_attribute(self.description.attributes, TIME_NAMES, count)
            if dataset:
                with hdf5.opened(self.path, "/" + "/".join(groups[:depth])) as group:
                    times = _time_attribute(group.attrs, _GROUP_TIME_NAMES, count)
                yield times

    def _time_variable(self, name: str, count: int) -> Array | None:
        if name == self.name or name not in self._found or np.prod(self._found[name].shape) != count:
            return None
        values = self._values(name)
        return None if values is None else values.ravel()

    @property
    def space(self) -> dict[str, int]:
        """The dimensions other than time, and their lengths."""
        pairs = list(zip(self.description.dimensions, self.variable.shape))
        return dict(pairs[: self.time_axis or 0] + pairs[(self.time_axis or 0) + 1 :])

    def _spread(self, name: str, values: Array | None) -> Array | None:
        """The values of a variable over some of the dimensions, at each point of the field."""
        space = list(self.space)
        if values is None:
            return None
        own = (name,) if name in space else self._describe(name).dimensions
        if not own or not set(own) <= set(space):
            return None
        values = values.transpose(np.argsort([space.index(dimension) for dimension in own]))
        shape = [length if dimension in own else 1 for dimension, length in self.space.items()]
        return np.broadcast_to(values.reshape(shape), list(self.space.values())).ravel()

    def sites(self) -> Sites | None:
        if not all(self.description.dimensions):
            return None
        auxiliary = self.description.text("coordinates").split()
        coordinates = {name: self._spread(name, self._values(name)) for name in auxiliary}
        covered = {axis for name in auxiliary if coordinates[name] is not None for axis in self._describe(name)[0]}
        own = [dimension for dimension in reversed(self.space) if dimension not in covered]
        coordinates |= {name: self._spread(name, self._values(name)) for name in own}
        names = sorted((name for name, values in coordinates.items() if values is not None), key=_direction)
        coords = np.column_stack([np.asarray(coordinates[name]) for name in names]) if names else None
        stated = self.description.text("cell_measures").split()[1:2]
        sizes = self._spread(stated[0], self._values(stated[0])) if stated else None
        return Sites(coords, self._relative_sizes(own) if sizes is None else sizes, globe=self._globe(names))

    def _globe(self, names: list[str]) -> Globe | None:
        """By the coordinates' units, or by their names where those say no more than degrees."""

        def column(units: re.Pattern[str], title: re.Pattern[str]) -> int | None:
            for k, name in enumerate(names):
                stated = self._describe(name).text("units")
                is_named = title.fullmatch(name.rpartition(".")[2]) and stated.lower() in ("", "degree", "degrees")
                if units.match(stated) or is_named:
                    return k
            return None

        east, north = column(_EAST, _LONGITUDE), column(_NORTH, _LATITUDE)
        return None if east is None or north is None else Globe(east, north)

    def _relative_sizes(self, dimensions: list[str]) -> Array | None:
        """From the spacing, with a mean of 1: the units of the axes need not be those of a length."""
        sizes: Any = np.ones(1)
        for name in dimensions:
            values = self._values(name)
            if values is not None and len(values) > 1:
                units = self._describe(name).text("units")
                if _EAST.match(units) and len(values) > 2:  # a region may lie across 0° or 180°
                    values = np.unwrap(values, period=360)
                width = np.gradient(values) * (np.cos(np.radians(values)) if _NORTH.match(units) else 1)
                sizes = sizes * self._spread(name, abs(width))
        if not np.ptp(sizes) > _EVEN * sizes.max():
            return None
        assume(f"The cells' sizes are taken from the spacing of {' and '.join(dimensions)}; `weights` overrule them.")
        return sizes / sizes.mean()

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path:
        """One snapshot of this variable and its neighbours."""
        if not all(self.description.dimensions) or any(map(np.iscomplexobj, arrays.values())):
            is_matlab = "MATLAB_class" in self.description.attributes
            return hdf5.write(stem.with_suffix(".mat" if is_matlab else ".h5"), arrays, is_matlab)
        variables = {}
        for name, values in arrays.items():
            space = Axes(self.path, self._found, name).space if name in self._found else self.space
            variables[name] = (tuple(space), values)
            for dimension in space:
                if (coordinate := self._values(dimension)) is not None:
                    variables[dimension] = ((dimension,), coordinate)
        netcdf.write(stem.with_suffix(".nc"), variables)
        return stem.with_suffix(".nc")


def _time_attribute(attributes: Mapping[str, Any], names: tuple[str, ...], count: int) -> Array | None:
    for key in attributes:
        if key.lower() in names:
            values = np.ravel(attributes[key])
            if values.size == count and values.dtype.kind in "iuf":
                return values.astype(float)
    return None


def _direction(name: str) -> int:
    """x, y and z come in that order, and before any other axis."""
    last = name.rpartition(".")[2]
    return next((k for k, pattern in enumerate(_DIRECTIONS) if pattern.match(last)), len(_DIRECTIONS))
