"""What every reader gives: named arrays that are read only when they are needed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError, gigabytes
from lrbal._parallel import machine

LARGEST_DIMENSION = 10**10  # one vector of this length is 80 GB, so a larger one is taken for damage
DEEPEST = 100  # levels of structs, cells, XML or included files
_NO_SHAPE = (-1,)
# A file may claim so many rows, or so large a dense array, however little it holds. They cost little.
_FREE_ROWS, _FREE_VALUES = 10**5, 10**7
_ROWS_AN_ENTRY = 100


@dataclass
class Variable:
    shape: tuple[int, ...]
    read: Callable[[], Any]
    # Given for formats that each rank can read a part of: these rows, or these columns.
    read_rows: Callable[[slice], Any] | None = None
    read_columns: Callable[[slice], Any] | None = None
    read_part: Callable[..., Array] | None = None  # takes a slice for each axis
    dataset: str | None = None  # the path of a dense array in an HDF5 file
    may_be_triangle: bool = False  # whether the format stores half of a symmetric matrix without saying so
    entries: Callable[[], int] | None = None  # at most so many are stored, where the format may leave some out

    @property
    def is_readable(self) -> bool:
        return self.shape != _NO_SHAPE

    def negated(self) -> "Variable":
        read_rows = _negated(self.read_rows) if self.read_rows else None
        read_columns = _negated(self.read_columns) if self.read_columns else None
        return replace(self, read=_negated(self.read), read_rows=read_rows, read_columns=read_columns, read_part=None)


def unreadable(message: str) -> Variable:
    """What is an error only if it is needed."""

    def refuse() -> None:
        raise InputError(message)

    return Variable(_NO_SHAPE, refuse)


def _negated(read: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *part: -1.0 * read(*part)


Catalog = dict[str, Variable]

# The name of the one array in a file that has no names.
UNNAMED = "1"


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Libraries fail on a damaged file in many ways. Turn them into one error that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read; check its permissions.") from None
    except RecursionError:
        raise too_deep(path) from None
    except Exception as error:
        raise damaged(path, str(error) or type(error).__name__) from None


def damaged(path: Path | str, reason: str) -> InputError:
    return InputError(f"{path} is cut short or damaged ({reason}); copy or export it again.")


def too_deep(where: Path | str) -> InputError:
    return InputError(f"{where} is nested too deeply, by more than {DEEPEST} levels; save its data less deeply.")


def require_filled(where: Path | str, variable: Variable, expected: int = 0) -> None:
    """Refuse an array that has far more rows or columns than entries, unless so many are `expected`."""
    longest = max(variable.shape, default=0)
    is_dense = variable.dataset is not None
    is_large = longest > _FREE_ROWS or (is_dense and math.prod(variable.shape) > _FREE_VALUES)
    if variable.entries is None or longest <= expected or not is_large:
        return
    entries = variable.entries()
    if _ROWS_AN_ENTRY * entries < longest:
        raise InputError(
            f"{where} claims an array of {' × '.join(map(str, variable.shape))}, but stores at most {entries} of its "
            "entries. Correct its size, or export it again."
        )


def require_fit(where: Path | str, shape: tuple[int, ...], nbytes: float) -> None:
    """Refuse what a header claims, before anything is allocated."""
    is_plausible = all(0 <= length <= LARGEST_DIMENSION for length in shape)
    if not is_plausible or nbytes > machine.memory():
        raise InputError(
            f"{where} claims an array of {' × '.join(map(str, shape))}, which takes {gigabytes(nbytes)} of "
            f"{gigabytes(machine.memory())} here. If that is true, store it as sparse HDF5 or PETSc binary and use "
            "more nodes; if not, the file is damaged."
        )


def compressed(kind: str, data: Array, indices: Array, indptr: Array, shape: tuple[int, ...]) -> sp.sparray:
    """A CSR or CSC matrix with checked indices: SciPy's kernels trust them."""
    sparse_array = getattr(sp, f"{kind}_array")
    M = sparse_array((data, indices.astype(np.int64), indptr.astype(np.int64)), shape=shape)
    return checked(M)


def checked(M: Any) -> Any:
    if sp.issparse(M) and hasattr(M, "check_format"):
        if np.any(np.diff(M.indptr) < 0):
            raise ValueError("its index pointers decrease")
        M.check_format(full_check=True)
    return M
