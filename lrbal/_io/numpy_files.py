""".npy and .npz."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError
from lrbal._io.variables import UNNAMED, Catalog, Variable, compressed, damaged, reading, require_fit


def header(file: IO[bytes], size: int, where: Path | str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran order, and the type. Leaves `file` at the data."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if needed > size and not dtype.hasobject:
        raise damaged(where, f"its header needs {needed} bytes, and it has {size}")
    return shape, fortran, dtype


def refuse_objects(where: Path | str, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled Python objects, which are not safe to load. Save plain arrays, and sparse "
            "matrices with scipy.sparse.save_npz or scipy.io.savemat."
        )


def _load(file: IO[bytes], size: int, where: Path | str) -> Array:
    shape, _, dtype = header(file, size, where)
    refuse_objects(where, dtype)
    require_fit(where, shape, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def npy_catalog(path: Path) -> Catalog:
    def read() -> Array:
        with reading(path), open(path, "rb") as file:
            return _load(file, path.stat().st_size, path)

    def read_rows(rows: slice) -> Array:
        with reading(path):
            return np.array(np.load(path, mmap_mode="r")[rows])

    with open(path, "rb") as file:
        shape, _, dtype = header(file, path.stat().st_size, path)
    return {UNNAMED: Variable(shape, read, read_rows if shape and all(shape) and not dtype.hasobject else None)}


def npz_catalog(path: Path) -> Catalog:
    def read(member: zipfile.ZipInfo) -> Array:
        with reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return _load(file, member.file_size, f"{member.filename} in {path}")

    found = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, _ = header(file, member.file_size, path)
                found[member.filename.removesuffix(".npy")] = Variable(shape, partial(read, member))
    if not found:
        raise InputError(
            f"{path} is a zip archive without NumPy arrays; save a spreadsheet as CSV, and unpack anything else."
        )
    if {"format", "shape", "data"} <= set(found):
        return {UNNAMED: _sparse(path, found)}
    return found


def _sparse(path: Path, members: Catalog) -> Variable:
    """The matrix in a file from scipy.sparse.save_npz."""
    shape = tuple(map(int, members["shape"].read()))

    def read() -> "sp.sparray | sp.spmatrix":
        require_fit(path, shape, 8 * max(shape))
        with reading(path):
            parts = {name: variable.read() for name, variable in members.items()}
            kind = parts["format"].astype(str).item()
            if kind in ("csr", "csc", "bsr"):
                return compressed(kind, parts["data"], parts["indices"], parts["indptr"], shape)
            return sp.load_npz(path)

    return Variable(shape, read, entries=lambda: math.prod(members["data"].shape))
