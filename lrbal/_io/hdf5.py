"""HDF5, and MATLAB's v7.3, which is HDF5 with the axes reversed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lrbal._base import Array, InputError
from lrbal._io.variables import Catalog, Variable, compressed, damaged, reading, require_fit
from lrbal._storage.archive import open_hdf5

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


@contextmanager
def opened(path: Path, name: str = "/") -> Iterator[Any]:
    with reading(path), open_hdf5(path) as file:
        yield file[name]


def attribute(item: Any, *names: str) -> str:
    return _text(next((item.attrs[name] for name in names if name in item.attrs), ""))


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode() if isinstance(value, bytes) else str(value)


def is_matlab(dataset: Any) -> bool:
    return "MATLAB_class" in dataset.attrs


def complex_axis(dataset: Any) -> bool:
    """Whether the last axis holds real and imaginary parts, as PETSc writes them."""
    return bool(np.any(dataset.attrs.get("complex", False))) and dataset.shape[-1:] == (2,)


def values(dataset: Any, index: Any = ()) -> Array:
    """Part of a dataset, with complex numbers however they are stored."""
    index = index if isinstance(index, tuple) else (index,)
    kept = [len(range(*i.indices(size))) for i, size in zip(index, dataset.shape) if isinstance(i, slice)]
    shape = (*kept, *dataset.shape[len(index) :])
    require_fit(f"{dataset.name} in {dataset.file.filename}", shape, math.prod(shape) * dataset.dtype.itemsize)
    if dataset.dtype.kind in "OS":
        return np.asarray(dataset.asstr()[index], str)
    array = np.asarray(dataset[index])
    if names := array.dtype.names:
        if len(names) != 2 or any(array.dtype[name].kind != array.dtype[0].kind for name in names):
            raise InputError(
                f"{dataset.name} in {dataset.file.filename} has the fields {', '.join(names)}; store plain numbers, "
                "or complex ones with the fields real and imag."
            )
        real, imaginary = sorted(names, key=lambda name: name.lower().startswith("i"))
        return array[real] + 1j * array[imaginary]
    return array[..., 0] + 1j * array[..., 1] if complex_axis(dataset) else array


def catalog(path: Path) -> Catalog:
    """Groups and MATLAB structs give names like `model.A`."""
    import h5py

    found: Catalog = {}

    def visit(group: Any, depth: int) -> None:
        for key in group:
            # Links out of the file are not followed.
            if key.startswith("#") or isinstance(group.get(key, getlink=True), h5py.ExternalLink):
                continue
            if not isinstance(item := group.get(key), h5py.Dataset | h5py.Group):
                continue
            name = item.name[1:].replace("/", ".")
            if isinstance(item, h5py.Dataset):
                found[name] = _dense(path, item)
            elif "jc" in item or "indptr" in item:
                found[name] = _sparse(path, item)
            elif depth < 6:
                visit(item, depth + 1)

    with opened(path) as root:
        visit(root, 0)
    return found


def _dense(path: Path, dataset: Any) -> Variable:
    name, matlab, kind = dataset.name, is_matlab(dataset), attribute(dataset, "MATLAB_class")
    shape = (dataset.shape or ())[: -1 if complex_axis(dataset) else None]
    if "MATLAB_object_decode" in dataset.attrs:
        return opaque(path, name[1:])
    if "MATLAB_empty" in dataset.attrs:
        return Variable((0, 0), lambda: np.empty((0, 0)))

    def read(*index: slice) -> Array:
        if matlab and not kind.startswith(_MATLAB_NUMBERS):
            raise InputError(f"{name[1:]} in {path} is a MATLAB {kind}; save it as a numeric matrix.")
        with opened(path, name) as dataset:
            return values(dataset, index[::-1]).T if matlab else values(dataset, index)

    if len(shape) != 2:
        return Variable(shape[::-1] if matlab else shape, read, read if len(shape) == 1 else None, dataset=name)
    whole = slice(None)
    return Variable(
        shape[::-1] if matlab else shape,
        read,
        lambda rows: read(rows, whole),
        lambda columns: read(whole, columns),
        name,
    )


def _sparse(path: Path, group: Any) -> Variable:
    name, matlab = group.name, "jc" in group
    pointers, indices = ("jc", "ir") if matlab else ("indptr", "indices")
    stated = (
        _text(group["format"][()])
        if "format" in group
        else attribute(group, "format", "encoding-type", "h5sparse_format")
    )
    if stated.lower()[:3] not in ("", "csr", "csc"):
        raise InputError(f"the sparse matrix {name} in {path} has the format {stated}; store it as csr or csc.")
    by_columns = matlab or stated.lower().startswith("csc")
    given: Any
    if matlab:
        given = [np.ravel(group.attrs["MATLAB_sparse"])[0], len(group["jc"]) - 1]
    else:
        given = (
            values(group["shape"]) if "shape" in group else group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
        )
    if given is None:
        raise InputError(f"the sparse matrix {name} in {path} has no shape; add it as an attribute named shape.")
    shape = (int(given[0]), int(given[1]))

    def read(part: slice = slice(None)) -> Any:
        """Some of the stored rows, or of the stored columns."""
        first, last, _ = part.indices(shape[by_columns])
        require_fit(path, shape, 8 * shape[not by_columns] * (last - first) // max(shape[by_columns], 1))
        with opened(path, name) as group:
            if len(group[pointers]) != shape[by_columns] + 1:
                raise damaged(path, f"the index pointers of {name} do not fit its shape")
            starts = values(group[pointers], slice(first, last + 1)).astype(np.int64)
            here = slice(starts[0], starts[-1])
            data, index = (values(group[key], here) if starts[-1] else np.empty(0) for key in ("data", indices))
            size = (shape[0], last - first) if by_columns else (last - first, shape[1])
            return compressed("csc" if by_columns else "csr", data, index, starts - starts[0], size)

    return Variable(shape, read, None if by_columns else read, read if by_columns else None)


def opaque(path: Path, name: str) -> Variable:
    def refuse() -> None:
        raise InputError(
            f"{name} in {path} is a MATLAB object, such as an ss model, which only MATLAB can read. Export its "
            "matrices there: [A,B,C,D] = ssdata(sys); save('model.mat','A','B','C','D'), or use dssdata for E."
        )

    return Variable((-1,), refuse)
