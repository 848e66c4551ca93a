"""Telling what kind of series a path is, and which of its arrays are meant."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, FilePath, InputError
from lrbal._io import formats
from lrbal._io.foreign_meshes import read_mesh
from lrbal._io.series import vtk_series, xdmf
from lrbal._io.series.array_files import NpyFile, PetscFile, variable_run
from lrbal._io.series.axes import TIME_NAMES, Axes
from lrbal._io.series.openfoam import Case, FoamSeries, case_folder
from lrbal._io.series.run import Joined, Run, assume_field, joined, no_such_field
from lrbal._io.series.steps import (
    Steps,
    common_stem,
    data_files,
    dataset_series,
    numbered_files,
    step_numbers,
    time_folders,
    time_of,
)
from lrbal._io.variables import UNNAMED, Catalog, reading
from lrbal._model.mesh import Mesh

_FIELD_RATIO = 3  # times the size of the next variable; any closer, and the user must say which is the field
_DEFAULT_FIELD = "u"  # for steps that are named by their number alone
_INDEX_SUFFIXES = (*vtk_series.LISTS, *xdmf.SUFFIXES)


def open_run(given: FilePath, fields: Sequence[str] = (), timed: bool | None = True) -> Run:
    """`PATH:NAME` picks a variable, a group for the `fields`, or other fields in their place.

    `timed` says whether the first axis of an array is time. With None it is, unless there is no other.
    """
    path, name = formats.split_name(given)
    names = name.split(",") if name else list(fields)
    if folder := case_folder(path):
        return FoamSeries(Case(folder), names)
    for depth, folder in enumerate(path.absolute().parents[:2]):  # one time of a case, or one of its fields
        if case_folder(folder) and (time := path.parent if depth else path) in time_folders(time.parent):
            return FoamSeries(Case(folder), [path.name.removesuffix(".gz")] if depth else names, [time.name])
    if path.is_dir():
        return _folder(path, names)
    return _file(path, names, timed, fields if name else ())


def open_mesh(given: FilePath) -> Mesh:
    path = Path(given)
    if folder := case_folder(path):
        return Mesh(Case(folder).grid())
    return xdmf.xdmf_mesh(path) if path.suffix.lower() in xdmf.SUFFIXES else read_mesh(path)


def _file(path: Path, names: list[str], timed: bool | None, members: Sequence[str] = ()) -> Run:
    """`members` are fields to look for in the group that is named."""
    if path.suffix.lower() in vtk_series.LISTS:
        return vtk_series.listed_series(path, names)
    if path.suffix.lower() in vtk_series.SUFFIXES:
        return vtk_series.VtkFiles(path, [[path]], names, None)
    if path.suffix.lower() in xdmf.SUFFIXES:
        return xdmf.open_xdmf(path, names)
    kind = formats.kind_of(path)
    if kind in ("npy", "petsc"):
        if len(names) > 1:
            raise InputError(f"{path} holds one array, so there are no fields to join; leave out `fields`.")
        return NpyFile(path, timed) if kind == "npy" else PetscFile(path, timed)
    with reading(path):
        found = formats.catalog(path)
        series = dataset_series(found)
        inside = [f"{names[0]}.{member}" for member in members]
        if inside and all(name in found or name in series for name in inside):
            names = inside
        if list(found) == [UNNAMED] and len(names) < 2:
            names = [UNNAMED]
        return joined(str(path), [_variable(path, found, series, name, timed) for name in names or [""]])


def _variable(
    path: Path, found: Catalog, series: dict[str, list[tuple[float, str]]], name: str, timed: bool | None
) -> Run:
    """A name may leave out the groups that it lies in."""
    of_series = {member for steps in series.values() for _, member in steps}
    sizes = {key: math.prod(variable.shape) for key, variable in found.items() if key not in of_series}
    sizes |= {key: sum(math.prod(found[member].shape) for _, member in steps) for key, steps in series.items()}
    if not name:
        matches = _largest_by_far(sizes)
    else:
        matches = [name] if name in found or name in series else [key for key in sizes if key.lower() == name.lower()]
        matches = matches or [key for key in sizes if f".{key}".lower().endswith(f".{name.lower()}")]
        matches = matches or [key for key in series if key.startswith(f"{name}.")]
    if len(matches) != 1:
        cause = f"has no variable {name}" if name else "has no single array"
        listing = formats.listing(sizes)
        raise InputError(f"{path} {cause}; name one, as in {path}:NAME, or several with `fields`. It has: {listing}.")
    (key,) = matches
    if not name and sum(other.rpartition(".")[2].lower() not in TIME_NAMES for other in sizes) > 1:
        assume_field(key or _DEFAULT_FIELD, "is by far the largest array")
    if key in found:
        return variable_run(Axes(path, found, key), timed)
    numbers = np.array([number for number, _ in series[key]])
    steps = [variable_run(Axes(path, found, member), timed=False) for _, member in series[key]]
    run = Steps(str(path), steps, numbers)
    _, first = series[key][0]
    beside = {name: variable for name, variable in found.items() if name == first or name not in of_series}
    run.listed_times = Axes(path, beside, first).times(run.count, timed=False)
    run.origin = path
    run.fields = (run.fields[0]._replace(name=key or _DEFAULT_FIELD),)
    return run


def _largest_by_far(sizes: dict[str, int]) -> list[str]:
    """The field, if times and coordinates lie beside it."""
    return [name for name, size in sizes.items() if _FIELD_RATIO * size >= max(sizes.values())]


def _folder(folder: Path, names: list[str]) -> Run:
    indexes = [file for file in data_files(folder) if file.suffix.lower() in _INDEX_SUFFIXES]
    if len(indexes) == 1:
        return _file(indexes[0], names, True)
    files = numbered_files(folder)
    if not files and (folders := time_folders(folder)):
        return _time_folders(folder, folders, names)
    if not files:
        raise InputError(
            f"{folder} has no numbered files; give one for each time step, like u_0.npy, u_1.npy, or a folder for "
            "each time, like 0.5/u.npy."
        )
    for suffix in (*xdmf.SUFFIXES, *vtk_series.SUFFIXES):
        if own := [file for file in files if file.suffix.lower() == suffix]:
            files = own
            break
    if files[0].suffix.lower() in vtk_series.SUFFIXES:
        return vtk_series.VtkFiles(folder, [[file] for file in files], names, None)
    by_field = [[file for file in files if _first_word(file) == name] for name in names]
    if names and all(by_field) and len(by_field[0]) < len(files):
        return joined(str(folder), [_numbered(folder, own, []) for own in by_field])
    return _numbered(folder, files, names)


def _first_word(file: Path) -> str:
    return str(formats.natural_key(file)[0]).rstrip("_-. ")


def _numbered(folder: Path, files: list[Path], names: list[str]) -> Run:
    steps = [_file(file, names, timed=False) for file in files]
    run = Steps(str(folder), steps, step_numbers(files))
    if steps[0].is_nameless:
        run.fields = (run.fields[0]._replace(name=common_stem(files) or _DEFAULT_FIELD),)
    return run


def _time_folders(folder: Path, folders: list[Path], names: list[str]) -> Run:
    """Each has a file for each field, or one file with all."""
    files = {file.name.partition(".")[0]: file.name for file in data_files(folders[-1])}
    times = np.array([time_of(step) for step in folders])
    assume("The names of the folders are taken for the times; if they only count the steps, give `step` or `times`.")

    def series(file: str, inside: list[str]) -> Run:
        if Path(file).suffix.lower() in vtk_series.SUFFIXES:
            return vtk_series.VtkFiles(folder, [[step / file] for step in folders], inside, times)
        return Steps(str(folder), [_file(step / file, inside, timed=False) for step in folders], times, are_times=True)

    if len(files) == 1 and not set(names) & set(files):
        return series(next(iter(files.values())), names)
    for name in names or [""]:
        if name not in files:
            raise no_such_field(folders[-1], name, list(files))
    return _FileForEachField(str(folder), [series(files[name], []) for name in names], names)


class _FileForEachField(Joined):
    def __init__(self, name: str, parts: list[Run], names: list[str]) -> None:
        super().__init__(name, parts)
        self.fields = tuple(field._replace(name=own) for field, own in zip(self.fields, names))

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path:
        stem.mkdir(exist_ok=True)
        for part, (name, values) in zip(self.parts, arrays.items()):
            if part.write(stem / name, {part.fields[0].name: values}) is None:
                np.save(stem / f"{name}.npy", values)
        return stem
