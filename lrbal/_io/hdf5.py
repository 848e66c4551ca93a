"""HDF5, and MATLAB's v7.3, which is HDF5 with the axes reversed."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError, from_extra
from lrbal._io import cf
from lrbal._io.variables import Catalog, Variable, compressed, damaged, reading, require_fit, unreadable
from lrbal._storage.archive import open_hdf5

if TYPE_CHECKING:
    import h5py

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_PACKING = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
    "_Unsigned",
)
_MATLAB_HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"
_DEEPEST = 6  # groups within groups, or virtual datasets within others
# Items that are listed again, because several links lead to their group. Each step of a series may link to one mesh.
_MOST_REPEATS, _REPEATS_A_GROUP = 5000, 100


@contextmanager
def opened(path: Path, name: str = "/") -> Iterator["h5py.Group | h5py.Dataset"]:
    with reading(path), open_hdf5(path) as file:
        yield file[name]


def attribute(item: "h5py.Group | h5py.Dataset", *names: str) -> str:
    """The first of these attributes that the item has, or an empty string."""
    for name in names:
        if name in item.attrs:
            return cf.text_of(item.attrs[name])
    return ""


def complex_axis(dataset: "h5py.Dataset") -> bool:
    """Whether the last axis holds real and imaginary parts, as PETSc writes them."""
    return bool(np.any(dataset.attrs.get("complex", False))) and dataset.shape[-1:] == (2,)


def values(dataset: "h5py.Dataset", index: slice | tuple[slice, ...] = ()) -> Array:
    """Part of a dataset, with complex numbers however they are stored."""
    index = index if isinstance(index, tuple) else (index,)
    where = f"{dataset.name} in {dataset.file.filename}"
    kept = [len(range(*part.indices(size))) for part, size in zip(index, dataset.shape)]
    shape = (*kept, *dataset.shape[len(index) :])
    require_fit(where, shape, math.prod(shape) * dataset.dtype.itemsize)
    if dataset.dtype.kind in "OS":
        return np.asarray(dataset.asstr()[index], str)
    if dataset.is_virtual:
        _require_sources(dataset, where)
    try:
        array = np.asarray(dataset[index])
    except OSError:
        _load_filters(dataset, where)
        array = np.asarray(dataset[index])
    if array.dtype.names:
        return _from_fields(array, array.dtype.names, where)
    if complex_axis(dataset):
        return array[..., 0] + 1j * array[..., 1]
    packing = {name: dataset.attrs[name] for name in dataset.attrs if name in _PACKING}
    return cf.unpacked(array, packing, is_netcdf="DIMENSION_LIST" in dataset.attrs)


def _load_filters(dataset: "h5py.Dataset", where: str) -> None:
    """For compression that h5py lacks, such as Zstandard or Blosc."""
    from lrbal._storage.hdf5_library import h5py

    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            from_extra("hdf5plugin", "netcdf", f"{where} is compressed by HDF5's filter {code}, which")


def _require_sources(dataset: "h5py.Dataset", where: str, depth: int = 0) -> None:
    """HDF5 gives the fill value for the part of a virtual dataset that it cannot find, and crashes in a cycle."""
    if depth > _DEEPEST:
        raise InputError(f"{where} is a virtual dataset that is nested too deeply, or in itself; store its values.")
    own = Path(dataset.file.filename)
    sources = [source for source in dataset.virtual_sources() if "%b" not in source.file_name + source.dset_name]
    for file_name, name in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
        places = (
            [own] if file_name == "." else [own.parent / file_name, Path(file_name), own.parent / Path(file_name).name]
        )
        path = next((path for path in places if path.is_file()), None)
        if path is None:
            raise InputError(f"{where} has a part in {places[0]}, which does not exist; copy that too.")
        with opened(path) as root:
            if name not in root:
                raise InputError(f"{where} has a part in {name} of {path}, which was never written; write it again.")
            if getattr(root[name], "is_virtual", False):
                _require_sources(root[name], where, depth + 1)


def _stored_entries(path: Path, name: str) -> int:
    """At most so many of a dataset were written."""
    with opened(path) as root:
        if name not in root:
            return 0
        dataset = root[name]
        if dataset.chunks:
            return min(dataset.size, dataset.id.get_num_chunks() * math.prod(dataset.chunks))
        return dataset.size if dataset.is_virtual or dataset.id.get_storage_size() else 0


def require_written(dataset: "h5py.Dataset") -> None:
    """For a series. A matrix may leave out its zeros, and netCDF its missing values."""
    where = f"{dataset.name} in {dataset.file.filename}"
    if "_FillValue" in dataset.attrs or "DIMENSION_LIST" in dataset.attrs or not dataset.size:
        return
    if dataset.is_virtual:
        _require_sources(dataset, where)
        sources = dataset.virtual_sources()
        if any("%b" in source.file_name + source.dset_name for source in sources):
            return
        share = sum(source.vspace.get_select_npoints() for source in sources) / dataset.size
    elif dataset.chunks:
        chunks = math.prod(math.ceil(length / chunk) for length, chunk in zip(dataset.shape, dataset.chunks))
        share = dataset.id.get_num_chunks() / chunks
    else:
        share = float(dataset.id.get_storage_size() > 0)
    if share < 1:
        raise InputError(
            f"{1 - share:.0%} of {where} was never written. If the solver stopped early, run it again, or copy the "
            "steps that it wrote to a new dataset."
        )


def write(path: Path, arrays: Mapping[str, Array], for_matlab: bool = False) -> Path:
    """Names are as in a catalog."""
    from lrbal._storage.hdf5_library import h5py

    with h5py.File(path, "w", userblock_size=512 * for_matlab) as file:
        for name, array in arrays.items():
            if not for_matlab:
                file[name.replace(".", "/")] = array
                continue
            stored = np.array(np.atleast_2d(array.T), order="C")
            if np.iscomplexobj(stored):
                stored = stored.view([("real", float), ("imag", float)])
            file.create_dataset(name.replace(".", "_"), data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    if for_matlab:
        with open(path, "r+b") as raw:
            raw.write(_MATLAB_HEADER)
    return path


def _from_fields(array: Array, names: tuple[str, ...], where: str) -> Array:
    """Complex numbers from records of a real and an imaginary part."""
    kinds = {array.dtype[name].kind for name in names}
    if len(names) != 2 or len(kinds) != 1:
        raise InputError(
            f"{where} has the fields {', '.join(names)}; store plain numbers, "
            "or complex ones with the fields real and imag."
        )
    real, imaginary = sorted(names, key=lambda name: name.lower().startswith("i"))
    return array[real] + 1j * array[imaginary]


def catalog(path: Path) -> Catalog:
    """Groups and MATLAB structs give names like `model.A`."""
    from lrbal._storage.hdf5_library import h5py

    found: Catalog = {}

    seen: set[h5py.Group] = set()
    repeats = 0

    def visit(group: h5py.Group, where: str, outer: tuple[h5py.Group, ...]) -> None:
        nonlocal repeats
        repeats += len(group) if group in seen else 0
        if repeats > _MOST_REPEATS + _REPEATS_A_GROUP * len(seen):
            raise InputError(f"{path} has links that are nested too deeply to list; copy its arrays to a new file.")
        seen.add(group)
        for key in (key for key in group if not key.startswith("#")):
            item, inside = group.get(key), f"{where}/{key}"  # a linked item has another name of its own
            name = inside[1:].replace("/", ".")
            if item is None:
                found[name] = _broken_link(path, name, group.get(key, getlink=True))
            elif isinstance(item, h5py.Dataset):
                found[name] = _dense(path, inside, item)
            elif not isinstance(item, h5py.Group) or item in (*outer, group):  # a link may lead back
                continue
            elif "jc" in item or "indptr" in item:
                found[name] = _sparse(path, inside, item)
            elif len(outer) < _DEEPEST:
                visit(item, inside, (*outer, group))
            else:
                found[f"{name}.*"] = unreadable(
                    f"{name} in {path} is nested too deeply; store arrays within at most {_DEEPEST} groups."
                )

    with opened(path) as root:
        visit(root, "", ())
    return found


def _broken_link(path: Path, name: str, link: "h5py.SoftLink | h5py.ExternalLink") -> Variable:
    target = f"{link.path} in {getattr(link, 'filename', 'the same file')}"
    return unreadable(f"{name} in {path} is a link to {target}, which cannot be opened; copy that too.")


def _matlab_text(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Variable:
    """A character matrix as a string for each row, or a cell array of strings, as SciPy gives them for v7."""

    def rows(dataset: "h5py.Dataset") -> list[str]:
        if attribute(dataset, "MATLAB_class") != "char" and "MATLAB_empty" not in dataset.attrs:
            raise InputError(f"{name[1:]} in {path} is a MATLAB cell with more than text; save it as a matrix.")
        if "MATLAB_empty" in dataset.attrs:
            return [""]
        return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values(dataset).T]

    def read() -> Array:
        require_fit(f"{name[1:]} in {path}", shape, 8 * math.prod(shape))
        with opened(path, name) as dataset:
            if kind == "char":
                return np.array(rows(dataset))
            return np.array([rows(dataset.file[cell])[0] for cell in dataset[()].T.flat]).reshape(shape)

    return Variable(shape[:1] if kind == "char" else shape, read)


def _dense(path: Path, name: str, dataset: "h5py.Dataset") -> Variable:
    matlab = "MATLAB_class" in dataset.attrs
    kind = attribute(dataset, "MATLAB_class")
    shape = dataset.shape or ()
    if complex_axis(dataset):
        shape = shape[:-1]
    if matlab:
        shape = shape[::-1]
    if "MATLAB_object_decode" in dataset.attrs:
        return opaque(path, name[1:])
    if "MATLAB_empty" in dataset.attrs:
        return Variable((0, 0), lambda: np.empty((0, 0)))
    if kind in ("char", "cell"):
        return _matlab_text(path, name, shape, kind)

    def read(*index: slice) -> Array:
        if matlab and not kind.startswith(_MATLAB_NUMBERS):
            raise InputError(f"{name[1:]} in {path} is a MATLAB {kind}; save it as a numeric matrix.")
        with opened(path, name) as dataset:
            if matlab:
                return values(dataset, index[::-1]).T
            return values(dataset, index)

    def read_rows(rows: slice) -> Array:
        return read(rows, slice(None))

    def read_columns(columns: slice) -> Array:
        return read(slice(None), columns)

    variable = Variable(shape, read, read_part=read, dataset=name, entries=partial(_stored_entries, path, name))
    if len(shape) == 1:
        return replace(variable, read_rows=read)
    if len(shape) == 2:
        return replace(variable, read_rows=read_rows, read_columns=read_columns)
    return variable


def _sparse(path: Path, name: str, group: "h5py.Group") -> Variable:
    matlab = "jc" in group
    pointers_key = "jc" if matlab else "indptr"
    indices_key = "ir" if matlab else "indices"
    by_columns = _stated_format(path, group) == "csc" or matlab
    shape = _sparse_shape(path, group, matlab)
    # The major axis is the one that the pointers run along.
    major, minor = shape[::-1] if by_columns else shape

    def read(part: slice = slice(None)) -> sp.sparray:
        """Some of the stored rows, or of the stored columns."""
        first, last, _ = part.indices(major)
        count = last - first
        require_fit(path, shape, 8 * minor * count // max(major, 1))
        with opened(path, name) as group:
            if len(group[pointers_key]) != major + 1:
                raise damaged(path, f"the index pointers of {name} do not fit its shape")
            pointers = values(group[pointers_key], slice(first, last + 1)).astype(np.int64)
            if pointers[-1]:
                entries = slice(pointers[0], pointers[-1])
                data = values(group["data"], entries)
                indices = values(group[indices_key], entries)
            else:  # MATLAB leaves both out of a matrix of zeros
                data = np.empty(0)
                indices = np.empty(0)
            pointers -= pointers[0]
            if by_columns:
                return compressed("csc", data, indices, pointers, (minor, count))
            return compressed("csr", data, indices, pointers, (count, minor))

    entries = partial(_stored_entries, path, f"{name}/data")
    if by_columns:
        return Variable(shape, read, read_columns=read, entries=entries)
    return Variable(shape, read, read_rows=read, entries=entries)


def _stated_format(path: Path, group: "h5py.Group") -> str:
    """'csr', 'csc', or an empty string if the group does not say."""
    if "format" in group:
        stated = cf.text_of(group["format"][()])
    else:
        stated = attribute(group, "format", "encoding-type", "h5sparse_format")
    storage = stated.lower()[:3]
    if storage not in ("", "csr", "csc"):
        raise InputError(f"the sparse matrix {group.name} in {path} has the format {stated}; store it as csr or csc.")
    return storage


def _sparse_shape(path: Path, group: "h5py.Group", matlab: bool) -> tuple[int, int]:
    if matlab:
        rows = np.ravel(group.attrs["MATLAB_sparse"])[0]
        return int(rows), len(group["jc"]) - 1
    if "shape" in group:
        given = values(group["shape"])
    elif "shape" in group.attrs:
        given = group.attrs["shape"]
    elif "h5sparse_shape" in group.attrs:
        given = group.attrs["h5sparse_shape"]
    else:
        raise InputError(f"the sparse matrix {group.name} in {path} has no shape; add it as an attribute named shape.")
    return int(given[0]), int(given[1])


def opaque(path: Path, name: str) -> Variable:
    return unreadable(
        f"{name} in {path} is a MATLAB object, such as an ss model, which only MATLAB can read. Export its "
        "matrices there: [A,B,C,D] = ssdata(sys); save('model.mat','A','B','C','D'), or use dssdata for E."
    )
