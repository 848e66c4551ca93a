"""A series in one array of a file. Each rank reads only its rows, wherever the format allows."""

import io
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._io import formats, hdf5, numpy_files, petsc_binary
from lrbal._io.series.axes import Axes
from lrbal._io.series.run import Run, write_npz
from lrbal._io.variables import UNNAMED, damaged, reading, require_filled, require_fit
from lrbal._model.mesh import Sites
from lrbal._model.sites import Field

_MAPPED_VALUES = 2**23  # at a time, since mapped pages count as this rank's memory
_BLOCK_VALUES = 2**22  # read from HDF5 at a time, which bounds the copy that is held beside the result


class _File(Run):
    """Its first axis is time if it is `timed`; else it is one snapshot."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, timed: bool) -> None:
        if timed:
            field_shape = shape[1:]
            wanted = "numbers with time as the first axis, and the field as the others"
        else:
            field_shape = shape
            wanted = "a field of numbers"
        if dtype.kind not in "biufc" or not field_shape:
            raise InputError(f"{path} holds {dtype} values of shape {shape}; it must hold {wanted}.")
        count = shape[0] if timed else 1
        super().__init__(str(path), count, [Field(name, field_shape)], dtype.kind == "c")
        self.path = path
        self.timed = timed

    def _assume_first_axis(self) -> None:
        """For a file that does not name its axes. As many times as it has steps bear that out."""
        if self.timed and self.times() is None:
            shape = (self.count, *self.shape)
            assume(f"In the array of shape {shape}, the first axis is taken to count the snapshots; else transpose it.")


class NpyFile(_File):
    in_blocks = True
    is_nameless = True

    def __init__(self, path: Path, timed: bool | None) -> None:
        with reading(path), open(path, "rb") as file:
            shape, self._fortran, self._dtype = numpy_files.header(file, path.stat().st_size, path)
            self._start = file.tell()
        numpy_files.refuse_objects(path, self._dtype)
        super().__init__(path, path.stem, shape, self._dtype, len(shape) > 1 if timed is None else timed)
        self._assume_first_axis()

    def read(self, first: int, rows: slice, out: Array) -> Array:
        with reading(self.path), open(self.path, "rb", buffering=0) as file:
            if self._fortran:
                return self._read_transposed(first, rows, out)
            # Plain reads, since mapped pages would count as this rank's memory.
            scratch = None if self._dtype == out.dtype else np.empty(out.shape[1], self._dtype)
            for k, snapshot in enumerate(out):
                if scratch is None:
                    self._read_snapshot(file, first + k, rows, snapshot)
                else:
                    self._read_snapshot(file, first + k, rows, scratch)
                    snapshot[:] = scratch
        return out

    def _read_snapshot(self, file: io.RawIOBase, step: int, rows: slice, out: Array) -> None:
        """`out` has the file's type."""
        file.seek(self._start + (step * self.size + rows.start) * self._dtype.itemsize)
        unfilled = out.view(np.uint8)
        while len(unfilled):
            count = file.readinto(unfilled.data)
            if not count:
                raise damaged(self.where(step), "it ends early")
            unfilled = unfilled[count:]

    def _read_transposed(self, first: int, rows: slice, out: Array) -> Array:
        """Time runs fastest here, so map the file for a few thousand rows at a time."""
        steps = slice(first, first + len(out))
        rows_at_a_time = max(_MAPPED_VALUES // self.count, 1)
        for start in range(rows.start, rows.stop, rows_at_a_time):
            stop = min(start + rows_at_a_time, rows.stop)
            points = np.unravel_index(np.arange(start, stop), self.shape)
            mapped: Any = np.memmap(self.path, self._dtype, "r", self._start, (self.count, *self.shape), "F")
            out[:, start - rows.start : stop - rows.start] = mapped[(steps, *points)]
        return out


class PetscFile(_File):
    """Vecs one after another, or a Mat with a row for each step."""

    in_blocks = True
    is_nameless = True

    def __init__(self, path: Path, timed: bool | None) -> None:
        with reading(path):
            found = petsc_binary.objects(path)
        if len(found) == 1 and found[0].is_full_matrix:
            found = found[0].row_vectors()
        timed = len(found) > 1 if timed is None else timed
        shapes = {item.shape for item in found}
        are_equal_vectors = len(shapes) == 1 and len(found[0].shape) == 1
        if not are_equal_vectors or (len(found) > 1 and not timed):
            wanted = "Vecs of one size, one for each step, or one dense Mat" if timed else "one Vec"
            raise InputError(f"{path} must hold {wanted}.")
        self._objects = found
        shape = (len(found), *found[0].shape) if timed else found[0].shape
        super().__init__(path, path.stem, shape, found[0].scalar, timed)

    def read(self, first: int, rows: slice, out: Array) -> Array:
        for snapshot, stored in zip(out, self._objects[first : first + len(out)]):
            snapshot[:] = stored.rows(rows)
        return out

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path:
        path = stem.with_suffix(".petsc" if self.path.suffix[1:].isdigit() else self.path.suffix)
        path.write_bytes(b"".join(self._objects[0].like(values) for values in arrays.values()))
        return path


class SlicedFile(_File):
    """A variable of HDF5 or netCDF, of which any block can be read."""

    def __init__(self, axes: Axes, timed: bool | None) -> None:
        variable = axes.variable
        assert variable.read_part is not None
        self._axes = axes
        self._read_part = variable.read_part
        self._time_axis = axes.time_axis or 0
        timed = axes.time_axis is not None or (len(variable.shape) > 1 if timed is None else timed)
        shape = list(variable.shape)
        if timed and shape:
            shape.insert(0, shape.pop(self._time_axis))
        dtype = self._read_part(*(slice(0, 0) for _ in shape)).dtype
        super().__init__(axes.path, axes.name, tuple(shape), dtype, timed)
        self.fields = (self.fields[0]._replace(units=axes.description.text("units")),)
        self.origin = axes.path
        self.in_blocks = True
        if variable.dataset:
            self.preallocates = True
            with hdf5.opened(axes.path, variable.dataset) as dataset:
                self.in_blocks = dataset.compression is None
                hdf5.require_written(dataset)
            if timed:
                require_filled(axes.path, variable)
        if axes.time_axis is None:
            self._assume_first_axis()

    def read(self, first: int, rows: slice, out: Array) -> Array:
        if not out.size:
            return out
        field, surplus = self._slabs_around(rows)
        steps_at_a_time = max(_BLOCK_VALUES // out.shape[1], 1)
        for start in range(0, len(out), steps_at_a_time):
            part = out[start : start + steps_at_a_time]
            index = list(field)
            if self.timed:
                index.insert(self._time_axis, slice(first + start, first + start + len(part)))
            block = np.moveaxis(self._read_part(*index), self._time_axis, 0)
            part[:] = block.reshape(len(part), -1)[:, surplus : surplus + out.shape[1]]
        return out

    def _slabs_around(self, rows: slice) -> tuple[tuple[slice, ...], int]:
        """An index into the field that covers `rows`, and how many values it has before them.

        It takes whole slabs of the first axis that is longer than 1, which may overlap a little with the neighbours'.
        """
        axis = next((k for k, length in enumerate(self.shape) if length > 1), 0)
        slab_size = math.prod(self.shape[axis + 1 :])
        first, surplus = divmod(rows.start, slab_size)
        last = (rows.stop - 1) // slab_size
        index = [slice(None)] * len(self.shape)
        index[axis] = slice(first, last + 1)
        return tuple(index), surplus

    def times(self) -> Array | None:
        return self._axes.times(self.count, self.timed)

    def sites(self) -> list[Sites | None]:
        return [self._axes.sites()]

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path:
        return self._axes.write(stem, arrays)


class _RowCache:
    """The rows of the run that was read last, and of no other."""

    def __init__(self) -> None:
        self._key: tuple[Run, slice] | None = None
        self._values: Array | None = None

    def get(self, run: Run, rows: slice, load: Callable[[slice], Array]) -> Array:
        if self._values is None or self._key != (run, rows):
            self.clear()  # first, so that two runs are never in memory together
            self._values = load(rows)
            self._key = (run, rows)
        return self._values

    def clear(self) -> None:
        self._key = None
        self._values = None


_row_cache = _RowCache()


class WholeFile(_File):
    """A format that can be read only whole, such as MATLAB's before v7.3."""

    def __init__(self, axes: Axes, timed: bool | None) -> None:
        self._axes = axes
        self.origin = axes.path
        shape = axes.variable.shape
        require_filled(axes.path, axes.variable)
        if timed is None:
            timed = sum(length > 1 for length in shape) > 1
        self.is_nameless = axes.name == UNNAMED
        name = axes.path.stem if self.is_nameless else axes.name
        super().__init__(axes.path, name, shape, axes.variable.read().dtype, timed)
        self._assume_first_axis()

    def read(self, first: int, rows: slice, out: Array) -> Array:
        stop = first + len(out)
        out[:] = _row_cache.get(self, rows, self._load)[first:stop]
        if stop == self.count:
            _row_cache.clear()
        return out

    def _load(self, rows: slice) -> Array:
        values = self._axes.variable.read()
        if hasattr(values, "toarray"):
            require_fit(self.path, values.shape, 8 * math.prod(values.shape))
            values = values.toarray()
        return values.reshape(self.count, -1)[:, rows].copy()

    def times(self) -> Array | None:
        return self._axes.times(self.count, self.timed)

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path | None:
        kind = formats.kind_of(self.path)
        if kind == "mat":
            scipy.io.savemat(stem.with_suffix(".mat"), {name.replace(".", "_"): X for name, X in arrays.items()})
            return stem.with_suffix(".mat")
        return write_npz(stem, arrays) if kind == "npz" else None


def variable_run(axes: Axes, timed: bool | None) -> Run:
    """`timed` says whether the first axis is time. With None it is, unless there is no other."""
    return WholeFile(axes, timed) if axes.variable.read_part is None else SlicedFile(axes, timed)
