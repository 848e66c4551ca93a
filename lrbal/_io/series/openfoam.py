"""An OpenFOAM case, whole or decomposed. VTK reads its mesh. Cells keep the numbers of the whole case."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._io.series.foam_files import FoamFile, components_of, existing
from lrbal._io.series.run import Run, assume_field, no_such_field
from lrbal._io.series.steps import data_files, time_folders, time_of
from lrbal._io.variables import damaged
from lrbal._io.vtk_files import through_vtk
from lrbal._model.mesh import Grid, Mesh, Sites
from lrbal._model.sites import Field

_SINGLE_PRECISION = 1e-6


def case_folder(path: Path) -> Path | None:
    """If `path` is a case, or the .foam file in one."""
    folder = path.parent if path.suffix.lower() == ".foam" else path
    return folder if (folder / "system/controlDict").is_file() else None


class Case:
    """Its processor folders serve if they have more times than the case itself."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        processors = [path for path in folder.iterdir() if re.fullmatch(r"processor\d+", path.name)]
        processors.sort(key=lambda path: int(path.name.removeprefix("processor")))
        own = time_folders(folder)
        self.is_decomposed = bool(processors) and len(time_folders(processors[0])) > len(own)
        self.pieces = processors if self.is_decomposed else [folder]
        self.times = [path.name for path in time_folders(self.pieces[0])]
        if len(self.times) < 2 and any(folder.glob("processors*")):
            raise InputError(f"{folder} was written by the collated file handler; run reconstructPar first.")
        if existing(self.pieces[0] / "constant/polyMesh/owner") is None:
            raise InputError(f"{folder} has no mesh in constant/polyMesh; run blockMesh, or copy the mesh too.")

    @cached_property
    def cells(self) -> list[Array]:
        """For each piece, the numbers of its cells in the whole case."""
        addresses = [existing(piece / "constant/polyMesh/cellProcAddressing") for piece in self.pieces]
        if self.is_decomposed and all(addresses):
            cells = [FoamFile(path).labels() for path in addresses if path]
            numbers = np.concatenate(cells)
            if not np.array_equal(np.sort(numbers), np.arange(len(numbers))):
                raise damaged(self.folder, "the cells of its processor folders do not make up one mesh")
            return cells
        counts = [_count_cells(piece / "constant/polyMesh") for piece in self.pieces]
        return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])

    def grid(self, time: str | None = None, field: str | None = None) -> Grid:
        """The cells in their order, by VTK, and with one field if asked."""
        control = self.folder / "system/controlDict"
        with through_vtk(control) as library:
            from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

            reader = vtkPOpenFOAMReader()  # PyVista's own refuses a case that has only the decomposed mesh
            reader.SetFileName(str(control))
            reader.SetCaseType(reader.DECOMPOSED_CASE if self.is_decomposed else reader.RECONSTRUCTED_CASE)
            reader.SetSkipZeroTime(False)
            reader.SetCreateCellToPoint(False)
            reader.UpdateInformation()
            reader.DisableAllCellArrays()
            reader.DisableAllPointArrays()
            reader.DisableAllPatchArrays()
            reader.SetPatchArrayStatus("internalMesh", True)
            if field:
                reader.SetCellArrayStatus(field, True)
            reader.UpdateTimeStep(float(time or next(iter(self.times), 0)))
            grid = library.wrap(reader.GetOutput())["internalMesh"]
        numbers = np.concatenate(self.cells)
        if grid.n_cells != len(numbers):
            raise damaged(self.folder, f"VTK finds {grid.n_cells} of its {len(numbers)} cells")
        grid.points = self._unrounded(grid.points)
        return _renumbered(grid, np.argsort(numbers)) if self.is_decomposed else grid

    def _unrounded(self, rounded: Array) -> Array:
        """VTK's points have single precision, which spoils thin cells far from the origin."""
        files = [existing(piece / "constant/polyMesh/points") for piece in self.pieces]
        points = np.vstack([FoamFile(file).vectors() for file in files if file] or [rounded])
        are_the_same = points.shape == rounded.shape and np.allclose(points, rounded, rtol=_SINGLE_PRECISION, atol=0)
        return points if are_the_same else rounded  # a time folder may have a mesh of its own


def _count_cells(mesh: Path) -> int:
    files = [existing(mesh / name) for name in ("owner", "neighbour")]
    return 1 + int(max(FoamFile(file).labels().max(initial=-1) for file in files if file))


def _renumbered(grid: Grid, order: Array) -> Grid:
    """VTK sorts the cells that it extracts, unless it is told that they are sorted, and they are not all."""
    from vtkmodules.vtkCommonCore import vtkIdList
    from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkExtractCells

    grid.cell_data["number"] = np.arange(grid.n_cells)
    halves = vtkAppendFilter()
    for half in np.array_split(order, 2):
        numbers = vtkIdList()
        for cell in half.tolist():
            numbers.InsertNextId(cell)
        extraction = vtkExtractCells()
        extraction.SetInputData(grid)
        extraction.AssumeSortedAndUniqueIdsOn()
        extraction.SetCellList(numbers)
        extraction.Update()
        halves.AddInputData(extraction.GetOutput())
    halves.Update()
    renumbered = type(grid)(halves.GetOutput())
    if not np.array_equal(renumbered.cell_data["number"], order):
        raise InputError("this version of VTK cannot renumber a decomposed mesh; run reconstructPar first.")
    return renumbered


class FoamSeries(Run):
    by_rows = False

    def __init__(self, case: Case, wanted: Sequence[str], times: Sequence[str] = ()) -> None:
        self._case = case
        self._times = list(times or case.times)
        if not self._times:
            raise InputError(f"{case.folder} has no time folders; run the solver first.")
        available = self._fields_at(self._times[-1])
        names = list(wanted) or [self._only_varying(list(available))]
        count = sum(map(len, case.cells))
        fields = []
        for name in names:
            if name not in available:
                raise no_such_field(case.folder, name, list(available))
            shape = (count,) if available[name] == 1 else (count, available[name])
            fields.append(Field(name, shape, self._file(case.pieces[0], self._times[-1], name).units()))
        if len(self._times) > 1 and not set(names) & set(self._fields_at(self._times[0])):
            assume(f"The series starts after time {self._times[0]}, which has no {names[0]}; write it there to use it.")
            del self._times[0]  # the solver derives these fields, so its start has none
        super().__init__(str(case.folder), len(self._times), fields, False)
        self.numbers = np.array([time_of(Path(time)) for time in self._times])

    def _fields_at(self, time: str) -> dict[str, int]:
        """With their numbers of components. T_0 is T a step earlier, kept for a restart."""
        files = data_files(self._case.pieces[0] / time)
        found = {file.name.removesuffix(".gz"): components_of(file) for file in files}
        return {name: width for name, width in found.items() if width and not name.endswith("_0")}

    def _only_varying(self, names: list[str]) -> str:
        def varies(name: str) -> bool:
            ends = [self._file(self._case.pieces[0], time, name).internal_field() for time in self._times[-2:]]
            return not np.array_equal(ends[0], ends[-1])  # type: ignore[arg-type]

        chosen = names if len(names) == 1 else list(filter(varies, names))
        if len(chosen) != 1:
            raise no_such_field(self._case.folder, None, names)
        if len(names) > 1:
            assume_field(chosen[0], "is the only one that changes")
        return chosen[0]

    def _file(self, piece: Path, time: str, name: str) -> FoamFile:
        return FoamFile(existing(piece / time / name) or piece / time / name)

    def _values(self, time: str, field: Field) -> Array:
        values = np.empty((field.shape[0], field.size // field.shape[0]))
        for piece, cells in zip(self._case.pieces, self._case.cells):
            file = self._file(piece, time, field.name)
            own = file.internal_field()
            if own is None:
                return np.asarray(self._case.grid(time, field.name).cell_data[field.name], float).ravel()
            if len(cells) and (len(own) not in (1, len(cells)) or own.shape[1] != values.shape[1]):
                raise InputError(f"{file.path} has {len(own)} values for {len(cells)} cells; all steps need one mesh.")
            values[cells] = own if len(cells) else 0
        return values.ravel()

    def read(self, first: int, rows: slice, out: Array) -> Array:
        for time, snapshot in zip(self._times[first:], out):
            snapshot[:] = np.concatenate([self._values(time, field) for field in self.fields])[rows]
        return out

    def times(self) -> Array | None:
        return self.numbers

    def sites(self) -> list[Sites | None]:
        return [Mesh(self._case.grid()).sites("cell")] * len(self.fields)

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path:
        """A folder to copy over a case: with 0/T, and processor0/0/T and so on if it is decomposed."""
        case, time = self._case, self._times[0]
        pieces = dict(zip(case.pieces, case.cells))
        if all(existing(case.folder / time / name) for name in arrays):
            pieces[case.folder] = np.arange(self.fields[0].shape[0])
        for piece, cells in pieces.items():
            folder = stem / piece.relative_to(case.folder) / "0"
            folder.mkdir(parents=True, exist_ok=True)
            for name, values in arrays.items():
                own = np.nan_to_num(values).reshape(len(values), -1)[cells]
                (folder / name).write_bytes(self._file(piece, time, name).with_values(own))
        return stem / "0" / next(iter(arrays)) if len(arrays) == 1 and case.folder in pieces else stem

    def where(self, step: int) -> str:
        return str(self._case.pieces[0] / self._times[step])
