"""One HDF5 file of small values and tall matrices. Everything here is collective."""

import json
import math
import os
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lrbal._base import Array, InputError
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._tuning import Waits

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 1  # of results
CHECKPOINT_VERSION = 2
VERSION_NAME = "lrbal_format_version"  # of the variable that holds the version in MATLAB's and VTK's files
_VERSIONS = {"result": FORMAT_VERSION, "checkpoint": CHECKPOINT_VERSION}


class Rows(NamedTuple):
    """This rank's rows of a tall array."""

    local: Array
    layout: Layout


def prepare_folder(folder: Path, comm: Comm) -> None:
    """Find out now, and not after the work, whether every rank can write to `folder`."""

    def mark() -> str:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(prefix=".trial-", dir=folder)
        os.close(descriptor)
        return Path(name).name

    try:
        trial = folder / comm.decide(mark)
        try:
            unseen = comm.allgather(not _appears(trial))
            if any(unseen):
                raise InputError(
                    f"rank {unseen.index(True)} does not see the folder {folder} that rank 0 sees; choose one on a "
                    "file system that all nodes share, by its absolute path."
                )
            with comm.together(), open(trial, "r+b") as file:
                file.write(b"\0")
        finally:
            if comm.rank == 0:
                trial.unlink()
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another folder.") from None


def _appears(path: Path) -> bool:
    """A network file system may take a moment to show a new file on other nodes."""
    deadline = time.monotonic() + Waits.in_force().for_the_network
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(Waits.in_force().for_the_network / 30)
    return path.exists()


@contextmanager
def whole_file(path: Path, comm: Comm) -> Iterator[Path]:
    """A name to write to, which replaces `path` only once all ranks have finished."""
    partial = path.with_name(f".partial-{path.name}")

    def commit() -> None:
        with open(partial, "r+b") as file:  # Windows syncs only a file that is open for writing
            os.fsync(file.fileno())
        os.replace(partial, path)

    try:
        with comm.together():
            yield partial
        comm.on_root(commit)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"cannot write {path} ({reason}); free some space, or choose another folder.") from None
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


def write_rows_at(path: Path, tall_arrays: Sequence[tuple[int, Rows]], comm: Comm) -> None:
    """All ranks at once write their rows of arrays that begin at the given bytes of a file, in C order."""
    with comm.together(), open(path, "r+b") as file:
        for offset, (local, layout) in tall_arrays:
            row_size = math.prod(local.shape[1:])
            file.seek(offset + layout.start * row_size * local.itemsize)
            for chunk in tall.chunks(layout.local, row_size):
                file.write(np.ascontiguousarray(local[chunk]).tobytes())
        file.flush()
        os.fsync(file.fileno())


def write(path: Path, kind: str, comm: Comm, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Store `facts` as JSON, and `arrays` as datasets. None is left out; one array twice is stored once."""
    from lrbal._storage.hdf5_library import h5py

    arrays = {name: value for name, value in arrays.items() if value is not None}
    originals = comm.broadcast(_originals(arrays))
    tall_arrays = {
        name: Rows(value.layout.to_source(value.local), value.layout.source)
        for name, value in arrays.items()
        if isinstance(value, Rows) and originals[name] == name
    }
    for name in [name for name, rows in tall_arrays.items() if rows.local.dtype.kind == "U"]:
        local, layout = tall_arrays.pop(name)  # HDF5 keeps text in a heap, which has one writer
        arrays[name] = layout.collect(local).astype(h5py.string_dtype())

    def create() -> dict[str, int | None]:
        # Through a Python file, a full disk is an OSError. With HDF5's own driver it is a crash at exit.
        with open(partial, "w+b") as raw, h5py.File(raw, "w") as file:
            file.attrs.update(format=f"lrbal {kind}", format_version=_VERSIONS[kind], facts=json.dumps(facts))
            _create_datasets(file, arrays, originals)
            return {name: file[name].id.get_offset() for name in tall_arrays}

    with whole_file(path, comm) as partial:
        offsets = comm.decide(create)
        write_rows_at(partial, [(at, tall_arrays[name]) for name, at in offsets.items() if at is not None], comm)


def _originals(arrays: Mapping[str, Any]) -> dict[str, str]:
    """For each name, the first one that has the same array."""
    first_names: dict[int, str] = {}
    originals = {}
    for name, value in arrays.items():
        array = value.local if isinstance(value, Rows) else value
        originals[name] = first_names.setdefault(id(array), name)
    return originals


def _create_datasets(file: "h5py.File", arrays: Mapping[str, Any], originals: Mapping[str, str]) -> None:
    """Small arrays are written whole. Tall ones get their room, which the ranks fill without HDF5.

    That is how they write at the same time with h5py as pip installs it, which has no MPI.
    """
    from lrbal._storage.hdf5_library import h5py

    for name, value in arrays.items():
        if originals[name] != name:
            file[name] = file[originals[name]]
        elif isinstance(value, Rows):
            room = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            room.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            room.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, (value.layout.size, *value.local.shape[1:]), value.local.dtype, dcpl=room)
        else:
            file[name] = value


class Archive:
    """A stored file, open for reading."""

    def __init__(self, file: "h5py.File") -> None:
        self._file = file
        self.facts: dict[str, Any] = json.loads(file.attrs["facts"])
        self.version = int(file.attrs["format_version"])
        self._read: dict[h5py.Dataset, Array] = {}  # by dataset, so that what was one array is one again

    def __contains__(self, name: str) -> bool:
        return name in self._file

    def length(self, name: str) -> int:
        return len(self._file[name])

    def small(self, name: str) -> Any:
        return self._file[name][()] if name in self else None

    def rows(self, name: str, layout: Layout) -> Any:
        """This rank's rows, or None if the array was left out."""
        if name not in self:
            return None
        dataset = self._file[name]
        if len(dataset) != layout.size:
            raise InputError(
                f"{self._file.filename} has {len(dataset)} rows of {name}, and this run needs {layout.size}: it was "
                "made with other boundary states. Choose another folder, or remove that file."
            )
        if dataset not in self._read:
            if dataset.dtype.kind == "O":
                own = dataset.asstr()[layout.source.mine].astype(str)
            else:
                own = dataset[layout.source.mine]
            self._read[dataset] = layout.from_source(own)
        return self._read[dataset]


def open_hdf5(path: Path) -> "h5py.File":
    """Any HDF5 file, for reading. Not collective."""
    from lrbal._storage.hdf5_library import h5py

    try:
        return h5py.File(path, "r", locking=False)  # many cluster file systems have no locks
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # this process has it open already, with locks


def kind_of(path: Path) -> str | None:
    """'result' or 'checkpoint' if lrbal wrote this file, and else None. Not collective."""
    try:
        with open_hdf5(path) as file:
            mark = str(file.attrs.get("format", ""))
    except OSError:
        return None
    return mark.removeprefix("lrbal ") if mark.startswith("lrbal ") else None


@contextmanager
def read(path: Path, kind: str, comm: Comm) -> Iterator[Archive]:
    with comm.together():
        try:
            with open_hdf5(path) as file:
                if file.attrs.get("format") != f"lrbal {kind}":
                    raise InputError(f"{path} is not an lrbal {kind}; check the path.")
                version = file.attrs["format_version"]
                if version > _VERSIONS[kind]:
                    raise InputError(f"{path} has format version {version}, from a newer lrbal; upgrade to open it.")
                yield Archive(file)
        except (OSError, KeyError, RecursionError, json.JSONDecodeError) as error:
            raise InputError(f"{path} is damaged or unreadable ({error}); restore or remove it.") from None
