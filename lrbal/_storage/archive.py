"""One HDF5 file of small values and tall matrices. Everything here is collective."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lrbal._base import Array, InputError
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

FORMAT_VERSION = 1


class Rows(NamedTuple):
    """This rank's rows of a tall array."""

    local: Array
    layout: Layout


def prepare_folder(folder: Path, comm: Comm) -> None:
    """Find out now, and not after the work, whether `folder` can be written."""

    def attempt() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(b"\0")
        except OSError as error:
            raise InputError(f"cannot write to {folder} ({error.strerror}); choose another folder.") from None

    comm.on_root(attempt)


@contextmanager
def whole_file(path: Path, comm: Comm) -> Iterator[Path]:
    """A name to write to, which replaces `path` only once all ranks have finished."""
    partial = path.with_name(f".partial-{path.name}")

    def commit() -> None:
        with open(partial, "rb") as file:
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


def in_turn(comm: Comm, write: Callable[[bool], None]) -> None:
    """Call `write(first)` on one rank after the other: h5py as pip installs it has one writer at a time."""
    for rank in range(comm.size):
        with comm.together():
            if rank == comm.rank:
                write(rank == 0)


def write(path: Path, kind: str, comm: Comm, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Store `facts` as JSON, and `arrays` as datasets. None is left out; one array twice is stored once."""
    import h5py

    arrays = {name: value for name, value in arrays.items() if value is not None}
    first_name: dict[int, str] = {}
    links = {name: first_name.setdefault(id(_local(value)), name) for name, value in arrays.items()}
    links = comm.broadcast(links)

    def create(file: Any) -> None:
        file.attrs.update(format=f"lrbal {kind}", format_version=FORMAT_VERSION, facts=json.dumps(facts))
        for name, value in arrays.items():
            if links[name] != name:
                file[name] = file[links[name]]
            elif isinstance(value, Rows):
                dtype = h5py.string_dtype() if value.local.dtype.kind == "U" else value.local.dtype
                file.create_dataset(name, (value.layout.size, *value.local.shape[1:]), dtype)
            else:
                file[name] = value

    def fill(dataset: Any, local: Array, layout: Layout) -> None:
        for rows in tall.chunks(layout.local, int(np.prod(local.shape[1:]))):
            block = local[rows].astype(object) if local.dtype.kind == "U" else local[rows]
            if block.size:
                dataset[layout.start + rows.start : layout.start + rows.stop] = block

    def write_part(first: bool) -> None:
        # Through a Python file, a full disk is an OSError. With HDF5's own driver it is a crash at exit.
        with open(partial, "w+b" if first else "r+b") as raw, h5py.File(raw, "w" if first else "r+") as file:
            if first:
                create(file)
            for name, value in arrays.items():
                if isinstance(value, Rows) and links[name] == name:
                    fill(file[name], *value)

    with whole_file(path, comm) as partial:
        in_turn(comm, write_part)


def _local(value: Any) -> Any:
    return value.local if isinstance(value, Rows) else value


class Archive:
    """A stored file, open for reading."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.facts: dict[str, Any] = json.loads(file.attrs["facts"])
        self._read: dict[Any, Array] = {}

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
        if dataset not in self._read:
            text = dataset.dtype.kind == "O"
            self._read[dataset] = dataset.asstr()[layout.mine].astype(str) if text else dataset[layout.mine]
        return self._read[dataset]


def open_hdf5(path: Path) -> Any:
    """Any HDF5 file, for reading. Not collective."""
    import h5py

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
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(f"{path} has format version {version}, from a newer lrbal; upgrade to open it.")
                yield Archive(file)
        except (OSError, KeyError) as error:
            raise InputError(f"{path} is damaged or unreadable ({error}); restore or remove it.") from None
