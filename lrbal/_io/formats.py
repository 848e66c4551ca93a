"""Telling formats apart by content, and reading one array from any of them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError
from lrbal._io import freefem, hdf5, matlab, matrix_market, netcdf, numpy_files, petsc_binary, text
from lrbal._io.variables import UNNAMED, Catalog, Variable, reading, require_filled, require_fit

_HDF5_MARK = b"\x89HDF"
_USER_BLOCK = 512  # bytes that MATLAB's v7.3 puts before the mark of HDF5
_HEAD_BYTES = _USER_BLOCK + 8  # up to the end of that signature, which lies furthest in
_BANNER_BYTES = 512  # room for Matrix Market's first line, even in UTF-32
_MARKS = ((b"\x93NUMPY", "npy"), (b"PK\x03\x04", "npz"), (b"MATLAB", "mat"), (netcdf.CLASSIC_MARKS, "netcdf"))
_MESH_MARKS = (b"$MeshFormat", b"# vtk DataFile", b"<?xml", b"<VTKFile")
_MOST_LISTED = 12  # variables in a message, which should stay short


def kind_of(path: Path) -> str:
    with reading(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file.")
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(_HDF5_MARK) or head.startswith(_HDF5_MARK, _USER_BLOCK):
            return "hdf5"
        for mark, kind in _MARKS:
            if head.startswith(mark):
                return kind
        if petsc_binary.integer_type(head):
            return "petsc"
        banner = text.read_bytes(path, _BANNER_BYTES)
        if matrix_market.is_matrix_market(banner):
            return "mtx"
        if freefem.is_matrix(banner):
            return "freefem"
        if freefem.is_vector(banner):
            return "freefem vector"
        if freefem.is_mesh(path, banner):
            return "freefem mesh"
        if path.suffix.lower() == ".mat" and b"\0" in head:  # MATLAB's v4 has no mark
            return "mat"
        return "text"


def catalog(path: Path, with_structs: bool = True) -> Catalog:
    kind = kind_of(path)
    with reading(path):
        if kind == "mat":
            return matlab.catalog(path, with_structs)
        if kind == "text":
            values = text.read_table(path).values
            return {UNNAMED: Variable(values.shape, lambda: values)}
        readers = {
            "hdf5": hdf5.catalog,
            "netcdf": netcdf.catalog,
            "npy": numpy_files.npy_catalog,
            "npz": numpy_files.npz_catalog,
            "petsc": petsc_binary.catalog,
            "mtx": matrix_market.catalog,
            "freefem": freefem.catalog,
            "freefem vector": freefem.vector,
            "freefem mesh": freefem.vertices,
        }
        return readers[kind](path)


def split_name(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """`file.mat:name` is one variable of that file, unless a file has just that name."""
    path, _, name = os.fspath(given).rpartition(":")
    if path and not os.path.exists(given):
        return Path(path), name.strip("/").replace("/", ".")
    return Path(given), None


def pick(found: Catalog, name: str | None, path: Path, likely: tuple[str, ...] = ()) -> str:
    """The named variable; or the only one, or the only one with a likely name."""
    wanted = (name.lower(),) if name else likely
    matches = [key for key in found if key == name]
    if not matches:
        matches = [key for key in found if key.lower() in wanted]
    if not matches and not name:
        matches = list(found)
    if len(matches) == 1:
        return matches[0]
    cause = f"has no variable {name}" if name else "has no single array"
    raise InputError(f"{path} {cause}; name one, as in {path}:NAME. It has: {listing(found)}.")


def listing(found: Iterable[str]) -> str:
    names = list(found)
    if len(names) > _MOST_LISTED:
        names = [*names[:_MOST_LISTED], "…"]
    return ", ".join(names) or "nothing"


def read_array(
    given: str | os.PathLike[str], kind: str = "table", likely: tuple[str, ...] = (), rows: int = 0
) -> tuple[Any, Array | None]:
    """An array from a file of any format, and the labels that a text file has beside it.

    `kind` is as for `text.read_table`; with "matrix" a sparse one stays so. It may be nearly
    empty only up to the number of `rows` that are expected.
    """
    path, name = split_name(given)
    if kind_of(path) == "text":
        if text.read_bytes(path, _BANNER_BYTES).lstrip().startswith(_MESH_MARKS):
            raise InputError(
                f"{path} is a mesh, and no table; give it as `mesh`, which supplies positions and weights."
            )
        table = text.read_table(path, "vector" if kind == "matrix" else kind)
        values = table.values.astype(bool) if table.boolean else table.values
        return values, table.labels
    found = catalog(path)
    variable = found[pick(found, name, path, likely)]
    require_filled(path, variable, rows)
    value = variable.read()
    if sp.issparse(value) and (kind != "matrix" or 1 in value.shape):
        require_fit(path, value.shape, 8 * np.prod(value.shape, dtype=float))
        value = value.toarray()
    return value, None


def natural_key(path: Path) -> list[str | float]:
    """u_2 before u_10. A number with a fraction is a time, so u_0.25 comes before u_0.5."""
    return [float(part) if k % 2 else part for k, part in enumerate(words_and_numbers(path.name))]


def words_and_numbers(name: str) -> list[str]:
    """They alternate. The first and the last are words, which may be empty."""
    return re.split(r"(\d+(?:\.\d+(?:e[+-]?\d+)?)?)", name)
