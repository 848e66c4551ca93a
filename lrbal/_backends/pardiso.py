"""MKL's PARDISO, from the `mkl` package, for one rank. It dissects, and shares dense blocks between threads."""

import ctypes
import functools
import importlib.metadata
import re

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Factor, Singular, Solver
from lrbal._base import Array, ConvergenceError

# The names follow MKL's reference for `pardiso`, with the entries of iparm counted from zero.
_REAL_SYMMETRIC, _REAL, _COMPLEX = -2, 11, 13
_ANALYSE_AND_FACTOR, _FACTOR, _SOLVE, _RELEASE_FACTORS, _RELEASE = 12, 22, 33, 0, -1
_NOT_DEFAULTS, _ORDERING, _PERTURBATION, _SCALING, _TRANSPOSED, _MATCHING, _PERTURBED = 0, 1, 9, 10, 11, 12, 13
_FACTOR_KILOBYTES, _POSITIVE, _NEGATIVE, _ZERO_BASED = 16, 21, 22, 34
_METIS, _CONJUGATED = 2, 1
_SMALLEST_PIVOT = 13  # digits below the norm; smaller ones are replaced, and refinement makes up for that
_OUT_OF_MEMORY, _SINGULAR = (-2, -8, -9), (-4, -7)


@functools.cache
def library() -> ctypes.CDLL | None:
    """None unless it is installed, and loads."""
    try:
        files = importlib.metadata.files("mkl") or []
        found = [file for file in files if re.fullmatch(r"(lib)?mkl_rt[.\d]*\.(so|dll|dylib)[.\d]*", file.name)]
        return ctypes.CDLL(str(found[0].locate())) if found else None
    except (importlib.metadata.PackageNotFoundError, OSError):
        return None


class Pardiso(Solver):
    name, remedy = "PARDISO", "More cores would help, or several nodes with PETSc."
    cost = 100.0  # on meshes in three dimensions
    operations_a_second = 5e10

    def __init__(self) -> None:
        self._spare: dict[int, _Handle] = {}

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        kind = _COMPLEX if np.iscomplexobj(matrix) else _REAL_SYMMETRIC if hermitian else _REAL
        handle = self._spare.pop(kind, None) or _Handle(kind, matrix.shape[0])

        def release() -> None:
            # Kept for the next shift, which then skips the analysis.
            handle.close(keeps_analysis=self._spare.setdefault(kind, handle) is handle)

        try:
            handle.factor(matrix)
        except Exception:
            handle.close()
            raise
        return Factor(handle.solve, kind == _COMPLEX, handle.nbytes, close=release, sign=handle.sign)

    def close(self) -> None:
        while self._spare:
            self._spare.popitem()[1].close()


class _Handle:
    def __init__(self, kind: int, size: int) -> None:
        self._kind, self._entries = kind, (np.empty(0),) * 3
        self._size, self._pointers, self._iparm = size, np.zeros(64, np.int64), np.zeros(64, np.int64)
        self._iparm[[_NOT_DEFAULTS, _SCALING, _MATCHING, _ZERO_BASED]] = 1
        self._iparm[[_ORDERING, _PERTURBATION]] = _METIS, _SMALLEST_PIVOT

    def factor(self, matrix: sp.csr_array) -> None:
        symmetric = self._kind == _REAL_SYMMETRIC
        matrix = _with_whole_diagonal(sp.triu(matrix) if symmetric else matrix)
        is_analysed = np.array_equal(matrix.indices, self._entries[2])
        self._entries = (matrix.data, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))
        self._call(_FACTOR if is_analysed else _ANALYSE_AND_FACTOR)
        self.nbytes = 1024 * int(self._iparm[_FACTOR_KILOBYTES])
        self._inertia = self._iparm[[_POSITIVE, _NEGATIVE]] if symmetric and not self._iparm[_PERTURBED] else (0, 0)

    def solve(self, B: Array, adjoint: bool) -> Array:
        self._iparm[_TRANSPOSED] = _CONJUGATED * (adjoint and self._kind != _REAL_SYMMETRIC)
        return self._call(_SOLVE, B)

    def sign(self) -> int:
        positive, negative = self._inertia
        return int(positive == self._size) - int(negative == self._size)

    def close(self, keeps_analysis: bool = False) -> None:
        self._call(_RELEASE_FACTORS if keeps_analysis else _RELEASE)

    def _call(self, phase: int, B: Array | None = None) -> Array:
        mkl = library()
        assert mkl is not None
        B = np.asfortranarray(np.zeros((1, 1)) if B is None else B, self._entries[0].dtype)
        X = np.empty_like(B, order="F")
        values = (1, self._kind, phase, self._size, B.shape[1], 0, 0)
        one, kind, step, size, columns, silent, error = (np.array([value], np.int64) for value in values)
        no_order = one
        arguments = (self._pointers, one, one, kind, step, size, *self._entries, no_order, columns, self._iparm, silent)
        # Plain `pardiso` takes integers of the size that MKL_INTERFACE_LAYER names.
        mkl.pardiso_64(*(ctypes.c_void_p(array.ctypes.data) for array in (*arguments, B, X, error)))
        if error[0] in _OUT_OF_MEMORY:
            raise MemoryError("PARDISO ran out of memory; run on several nodes, with PETSc.")
        if error[0] in _SINGULAR:
            raise Singular
        if error[0]:
            raise ConvergenceError(f"PARDISO failed with error {error[0]}; MKL's reference lists the causes.")
        return X


def _with_whole_diagonal(matrix: sp.sparray) -> sp.csr_array:
    """PARDISO wants its zeros stored too."""
    entries, diagonal = sp.coo_array(matrix), np.arange(matrix.shape[0])
    places = np.r_[entries.row, diagonal], np.r_[entries.col, diagonal]
    return sp.csr_array((np.r_[entries.data, np.zeros(len(diagonal))], places), matrix.shape)
