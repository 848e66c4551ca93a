"""MATLAB files up to v7, through SciPy."""

import math
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabObject, MatlabOpaque

from lrbal._io import mat_elements
from lrbal._io.hdf5 import opaque
from lrbal._io.variables import Catalog, Variable, checked, reading, require_fit, unreadable


def catalog(path: Path, with_structs: bool) -> Catalog:
    """Fields of structs have names like `model.A`. A struct must be loaded to list them."""

    def read(name: str, shape: tuple[int, ...], kind: str) -> Any:
        may_be_sparse = kind in ("sparse", "logical")
        least_entries = max(shape) if may_be_sparse else math.prod(shape)
        require_fit(f"{name} in {path}", shape, 8 * least_entries)
        with reading(path):
            if kind in ("struct", "cell", "function", "char"):
                mat_elements.require_sound(path, name)
            return checked(scipy.io.loadmat(path, variable_names=[name], appendmat=False, spmatrix=False)[name])

    def entries(name: str) -> int:
        with reading(path):
            return mat_elements.nonzeros(path, name)

    found: Catalog = {}
    for name, shape, kind in _listing(path):
        if kind in ("opaque", "object"):
            found[name] = opaque(path, "a variable" if name == "None" else name)
        elif kind == "struct" and with_structs:
            found |= _fields(path, name, read(name, shape, kind))
        elif kind == "struct":
            found |= _unlisted_fields(path, name)
        elif not name.startswith("__"):
            found[name] = Variable(shape, partial(read, name, shape, kind), entries=partial(entries, name))
    return found


def _listing(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return scipy.io.whosmat(path, appendmat=False)
    except TypeError:  # SciPy cannot list a file that has an object in it, but it can split one
        with open(path, "rb") as file:
            parts = scipy.io.matlab.varmats_from_mat(file)
        return [_listed(name, part) for name, part in parts if name]


def _listed(name: str, part: IO[bytes]) -> tuple[str, tuple[int, ...], str]:
    try:
        return scipy.io.whosmat(part)[0]
    except TypeError:  # an object, which SciPy before 1.18 names "None"
        return name, (1, 1), "opaque"


def _fields(path: Path, name: str, value: Any) -> Catalog:
    if isinstance(value, MatlabOpaque | MatlabObject):
        return {name: opaque(path, name)}
    if not isinstance(value, np.ndarray) or value.dtype.names is None:
        return {name: Variable(np.shape(value), lambda: _checked(path, value), entries=lambda: np.size(value))}
    if value.size != 1:
        return _unlisted_fields(path, name)
    struct = value.flat[0]
    found: Catalog = {}
    for field in value.dtype.names:
        found |= _fields(path, f"{name}.{field}", struct[field])
    return found


def _unlisted_fields(path: Path, name: str) -> Catalog:
    return {f"{name}.*": unreadable(f"{name} in {path} is a struct; save its matrices as variables of their own.")}


def _checked(path: Path, value: Any) -> Any:
    with reading(path):
        return checked(value)
