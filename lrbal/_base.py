"""What every layer shares: the array type, the errors, and the progress log."""

import ctypes
import importlib
import logging
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator

VERSION = "0.3.0"

Array = NDArray[Any]
FilePath: TypeAlias = str | os.PathLike[str]
# The types of the optional libraries cannot be named here.
PetscMat: TypeAlias = Any
MpiComm: TypeAlias = Any  # of mpi4py or of PETSc
Matrix: TypeAlias = "ArrayLike | sparray | spmatrix | LinearOperator | PetscMat"

EPS = float(np.finfo(float).eps)

log = logging.getLogger("lrbal")
_subject = ContextVar("subject", default="")  # starts a warning


class InputError(ValueError):
    """The request or its data cannot be used. The message names the cause and the remedy.

    >>> import lrbal
    >>> lrbal.balance(lrbal.System([[-1.0]]), rank=0)
    Traceback (most recent call last):
    lrbal._base.InputError: rank is 0; give a whole number of at least 1.
    """


class ConvergenceError(RuntimeError):
    """A method missed its tolerance, so there is no result. The message says what may help.

    >>> import lrbal
    >>> try:
    ...     lrbal.balance(lrbal.models.ginzburg_landau(n=100), rank=2, method="matrix-free", max_steps=1)
    ... except lrbal.ConvergenceError:
    ...     print("one step is too few")
    one step is too few
    """


class AccuracyWarning(UserWarning):
    """There is a result, but the data limit what it is worth. The module `warnings` can make that an error:

    >>> import warnings, numpy as np, lrbal
    >>> few = lrbal.Samples(np.random.default_rng(0).standard_normal((3, 8)))
    >>> with warnings.catch_warnings(action="error", category=lrbal.AccuracyWarning):
    ...     lrbal.place(few, sensors=1, noise=0.1)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    lrbal._base.AccuracyWarning: the errors are those of the 3 samples themselves, ...
    """


def warn(message: str) -> None:
    warnings.warn(_subject.get() + message, AccuracyWarning, stacklevel=2)


@contextmanager
def concerning(number: int, sources: int) -> Iterator[None]:
    """If there are several sources, the warnings and errors inside name the one at this zero-based position."""
    subject = f"source {number + 1} of {sources}: " if sources > 1 else ""
    token = _subject.set(subject)
    try:
        yield
    except (InputError, ConvergenceError) as error:
        error.args = (subject + str(error),)
        raise
    finally:
        _subject.reset(token)


def advise(message: str) -> None:
    """A line of progress that is always shown, for a run that will be slow."""
    log.info(message, extra={"is_notice": True})


def require_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")
    return int(value)


def require_positive(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} is {value!r}; give a positive, finite number.")
    return float(value)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}.")


def require_one_for_each(whole: Any, count: int, name: str, per: str = "state") -> None:
    shape = np.shape(whole)
    if count not in shape and np.prod(shape) != count:
        raise InputError(f"{name} has {max(shape, default=1)} entries; give one for each {per}, {count} in all.")


def as_numbers(name: str, value: object) -> Array:
    """`value` as float64 or complex128, without a copy where it is so already."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give a rectangular array.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype} values; give an array of numbers.")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


@contextmanager
def own_hdf5() -> Iterator[None]:
    """Libraries imported here keep to the HDF5 of their wheel, though a solver, such as DOLFINx, has loaded another."""
    if not hasattr(os, "RTLD_DEEPBIND") or not hasattr(ctypes.CDLL(None), "H5open"):
        yield
        return
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags & ~os.RTLD_GLOBAL | os.RTLD_DEEPBIND)
    try:
        yield
    finally:
        sys.setdlopenflags(flags)


def from_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a library that a plain installation lacks."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}. Install it with: pip install {module}; or in lrbal's folder with: "
            f"pip install '.[{extra}]'."
        ) from None


def gigabytes(count: float) -> str:
    return f"{count / 1e9:.3g} GB"
