"""Series of VTK files: a folder of them, or those that a .pvd or a .series file lists."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError, warn
from lrbal._io.series.run import Run, assume_field, no_such_field
from lrbal._io.series.steps import step_numbers, times_in_names
from lrbal._io.variables import damaged, reading
from lrbal._io.vtk_files import ends_within_a_line, one_grid, read_grid, require_sound, through_vtk
from lrbal._io.xml_limits import require_sound_xml
from lrbal._model.mesh import Grid, Mesh, Site, Sites
from lrbal._model.sites import Field

# A file of the earlier kinds lists pieces of the later ones.
SUFFIXES = (".vtm", ".pvtu", ".pvts", ".pvtr", ".pvti", ".pvtp", ".vtu", ".vts", ".vtr", ".vti", ".vtp", ".vtk")
LISTS = (".pvd", ".series")
_TIME_ARRAYS = ("TimeValue", "TIME", "Time", "time")
_AT_POINTS = "@points"  # ends the name of a point array that has a namesake on the cells
_MOST_COMPARED = 1000  # points, by which the first mesh is compared with the last

Load = Callable[[int, str | None], Grid]  # a step, with at least the named array


class GridSeries(Run):
    """Arrays on a mesh, of which VTK reads a whole step at a time."""

    by_rows = False

    def __init__(self, name: str, steps: Sequence[str], load: Load, wanted: Sequence[str]) -> None:
        self._steps = steps
        self._load = load
        first = load(0, None)
        last = load(len(steps) - 1, None) if len(steps) > 1 else first
        available = _arrays(first)
        names = list(wanted) or [_only_varying(name, first, last)]
        for field in names:
            if field not in available:
                raise no_such_field(name, field, list(available))
        self._kinds = {field: available[field] for field in names}
        fields = [Field(field, _values(first, field, available[field]).shape) for field in names]
        super().__init__(name, len(steps), fields, False)
        stride = first.n_points // _MOST_COMPARED + 1
        if first.n_points == last.n_points and not np.array_equal(first.points[::stride], last.points[::stride]):
            warn(f"the mesh of {name} moves, or is renumbered; its values are taken by number, on the first mesh.")

    def read(self, first: int, rows: slice, out: Array) -> Array:
        only = self.fields[0].name.removesuffix(_AT_POINTS) if len(self.fields) == 1 else None
        for step, snapshot in enumerate(out, first):
            grid = self._load(step, only)
            parts = []
            for field in self.fields:
                values = _values(grid, field.name, self._kinds[field.name])
                if values.shape != field.shape:
                    raise InputError(
                        f"{self.where(step)} has {values.size} values of {field.name}, but the first step has "
                        f"{field.size}. All steps need one mesh; resample them, or restore the file."
                    )
                parts.append(values.ravel())
            snapshot[:] = (parts[0] if len(parts) == 1 else np.concatenate(parts))[rows]
        return out

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(self._load(0, None))

    def sites(self) -> list[Sites | None]:
        by_kind = {kind: self._mesh.sites(kind) for kind in set(self._kinds.values())}
        return [by_kind[self._kinds[field.name]] for field in self.fields]

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path:
        named = {name.removesuffix(_AT_POINTS): (self._kinds[name], values) for name, values in arrays.items()}
        grid = self._mesh.with_arrays(named)
        suffix = Path(self._steps[0]).suffix.lower().replace(".pvt", ".vt")
        if suffix not in SUFFIXES[1:]:
            grid, suffix = grid.cast_to_unstructured_grid(), ".vtu"
        grid.save(stem.with_suffix(suffix))
        return stem.with_suffix(suffix)

    def where(self, step: int) -> str:
        return self._steps[step]


def _arrays(grid: Grid) -> dict[str, Site]:
    """Without VTK's own."""
    found: dict[str, Site] = dict.fromkeys(grid.cell_data.keys(), "cell")
    for name in grid.point_data:
        found[name + _AT_POINTS if name in found else name] = "point"
    return {name: kind for name, kind in found.items() if not name.startswith("vtk")}


def _values(grid: Grid, name: str, kind: Site) -> Array:
    """Empty if there is no such array."""
    data = grid.point_data if kind == "point" else grid.cell_data
    return np.asarray(data.get(name.removesuffix(_AT_POINTS), np.empty(0)))


def _only_varying(where: str, first: Grid, last: Grid) -> str:
    """The one array that there is, or the one that changes."""
    arrays = {name: kind for name, kind in _arrays(first).items() if not name.endswith(_AT_POINTS)}
    varying = [n for n, kind in arrays.items() if not np.array_equal(_values(first, n, kind), _values(last, n, kind))]
    if len(arrays) == 1:
        return next(iter(arrays))
    if len(varying) == 1:
        assume_field(varying[0], "is the only array that changes")
        return varying[0]
    raise no_such_field(where, None, list(_arrays(first)))


class VtkFiles(GridSeries):
    """Each step is one file, or several pieces."""

    def __init__(self, name: Path, steps: list[list[Path]], wanted: Sequence[str], times: Array | None) -> None:
        def load(step: int, only: str | None) -> Grid:
            return one_grid([_whole_grid(piece, only) for piece in steps[step]], steps[step][0])

        super().__init__(str(name), [str(pieces[0]) for pieces in steps], load, wanted)
        self._files = [pieces[0] for pieces in steps]
        self._listed_times = times
        self.numbers = step_numbers(self._files) if times is None and len(steps) > 1 else times

    def times(self) -> Array | None:
        if self._listed_times is not None:
            return self._listed_times
        if _stated_time(self._files[0]) is not None:
            stated = np.array([_stated_time(file) for file in self._files], float)
            if np.all(np.diff(stated) > 0):
                return stated
        return times_in_names(self.numbers)


def _whole_grid(path: Path, only: str | None) -> Grid:
    """A solver ends its last line, so a step that does not is cut."""
    if path.suffix.lower() == ".vtk" and ends_within_a_line(path):
        raise damaged(path, "it ends within a line")
    return read_grid(path, only)


def _stated_time(path: Path) -> float | None:
    """From the head of an XML file, where VTK allows it, and else from the whole file."""
    with through_vtk(path) as library:
        require_sound(path)
        reader = library.get_reader(path).reader
        reader.UpdateInformation()
        times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())
    if times and path.suffix.lower() != ".vtk":
        return float(times[0])
    data = read_grid(path).field_data
    return next((float(data[name][0]) for name in _TIME_ARRAYS if name in data and len(data[name])), None)


def listed_series(path: Path, wanted: Sequence[str]) -> Run:
    """A later entry for a time replaces an earlier one, as after a restart."""
    steps: dict[float, dict[object, Path]] = {}
    with reading(path):
        if path.suffix.lower() == ".pvd":
            require_sound_xml(path)
            for entry in ElementTree.parse(path).iter("DataSet"):
                piece = entry.get("part", "0"), entry.get("group", "")
                file = path.parent / entry.attrib["file"].replace("\\", "/")
                pieces = steps.setdefault(float(entry.get("timestep", 0)), {})
                if pieces.get(piece, file) != file:
                    assume(f"{path} lists a time twice, and the later file is taken; if not, remove that entry.")
                pieces[piece] = file
        else:
            for entry in json.loads(path.read_bytes())["files"]:
                steps[float(entry["time"])] = {"0": path.parent / entry["name"]}
    if not steps:
        raise damaged(path, "it lists no files")
    times = sorted(steps)
    return VtkFiles(path, [list(steps[time].values()) for time in times], wanted, np.array(times))
