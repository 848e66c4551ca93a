"""A series with a file, a folder or a dataset for each step."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._io import formats
from lrbal._io.series.run import Run, fill
from lrbal._io.variables import Catalog, reading
from lrbal._model.mesh import Sites

_TIME = re.compile(r"-?\d+([._]\d+)?(e[+-]?\d+)?")  # DOLFINx writes 0.25 as 0_25
_NUMBER = re.compile(r"[_\- ]?(\d+(?:\.\d+)?(?:e[+-]?\d+)?)(?!.*\d)")  # the last one of a name
_SEPARATORS = "_-. "  # between a name and its number
_FEWEST_DATASETS = 4  # u1, u2 and u3 are the components of a vector


class Steps(Run):
    """Runs one after another, of which most have one snapshot."""

    def __init__(self, name: str, steps: Sequence[Run], numbers: Array, are_times: bool = False) -> None:
        """Unless the `numbers` are known to be times, they count as such only if some have a fraction."""
        first = steps[0]
        for step in steps:
            if step.size != first.size:
                raise InputError(
                    f"{step.name} has {step.size} values, but {Path(first.name).name} has {first.size}; all steps "
                    "need one size. The file may be cut short."
                )
        self._steps = steps
        self._starts = np.cumsum([0, *(step.count for step in steps)])
        self._are_times = are_times
        self.listed_times: Array | None = None  # of all steps, if those are kept beside them
        super().__init__(name, int(self._starts[-1]), first.fields, any(step.is_complex for step in steps))
        self.numbers = numbers if self.count == len(steps) else None
        self.in_blocks = all(step.in_blocks and not step.origin for step in steps)  # HDF5 is slow to open

    def read(self, first: int, rows: slice, out: Array) -> Array:
        done = 0
        while done < len(out):
            step, within = self._locate(first + done)
            target = out[done : done + step.count - within]
            fill(target, step.read(within, rows, target))
            done += len(target)
        return out

    def _locate(self, snapshot: int) -> tuple[Run, int]:
        k = int(np.searchsorted(self._starts, snapshot, "right")) - 1
        return self._steps[k], snapshot - int(self._starts[k])

    def times(self) -> Array | None:
        if self._steps[0].times() is not None:
            times = np.concatenate([own for step in self._steps if (own := step.times()) is not None])
            if len(times) == self.count and np.all(np.diff(times) > 0):
                return times
        if self.listed_times is not None:
            return self.listed_times
        return self.numbers if self._are_times else times_in_names(self.numbers)

    def sites(self) -> list[Sites | None]:
        return self._steps[0].sites()

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path | None:
        return self._steps[0].write(stem, arrays)

    def where(self, step: int) -> str:
        run, within = self._locate(step)
        is_dataset = run.name == self.name
        return f"{run.name}:{run.fields[0].name}" if is_dataset else run.where(within) if run.count > 1 else run.name


def has_fractions(numbers: Array) -> bool:
    """Such numbers are times. Whole ones may just count the steps."""
    return bool(np.any(numbers != np.round(numbers)))


def times_in_names(numbers: Array | None) -> Array | None:
    if numbers is None or not has_fractions(numbers):
        return None
    assume("The numbers in the names of the steps are taken for their times; if they are not, give `step` or `times`.")
    return numbers


def time_folders(folder: Path) -> list[Path]:
    """Those in it that are named by a number, in that order."""
    with reading(folder):
        found = [path for path in folder.iterdir() if path.is_dir() and _TIME.fullmatch(path.name)]
    return sorted(found, key=time_of)


def time_of(folder: Path) -> float:
    return float(folder.name.replace("_", "."))


def data_files(folder: Path) -> list[Path]:
    """PETSc writes an .info file beside each of its own."""
    with reading(folder):
        files = [file for file in folder.iterdir() if file.is_file() and not file.name.startswith(".")]
    return sorted((file for file in files if file.suffix.lower() != ".info"), key=formats.natural_key)


def numbered_files(folder: Path) -> list[Path]:
    """Those whose name has a number, as in u_7.npy or u.7, in natural order."""
    return [file for file in data_files(folder) if re.search(r"\d", _numbered_part(file))]


def step_numbers(files: list[Path]) -> Array:
    """The first number in the names that varies. In a key, words and numbers alternate."""
    keys = [formats.natural_key(file.with_suffix(file.suffix.lower())) for file in files]
    for file, key in zip(files, keys):
        if key[::2] != keys[0][::2]:
            raise InputError(
                f"{files[0]} and {file.name} are not of one series; keep each run in a folder of its own, or name "
                "the `fields`."
            )
    numbers = np.array([key[1::2] for key in keys])
    varying = np.flatnonzero(np.ptp(numbers, axis=0))
    column = varying[0] if varying.size else 0
    steps = numbers[:, column]
    if np.any(np.diff(steps) == 0):
        raise InputError(
            f"{files[0].parent} has several files with one step number; keep each run in a folder of its own."
        )
    return steps


def common_stem(files: list[Path]) -> str:
    """Their stem without the numbers of the step: run2_u of run2_u_007.npy. Of one file, the last number goes."""
    first, last = (formats.words_and_numbers(_numbered_part(file)) for file in (files[0], files[-1]))
    varying = [k for k, (one, other) in enumerate(zip(first, last)) if one != other] or [len(first) - 2]
    for k in varying:
        first[k - 1] = first[k - 1].rstrip(_SEPARATORS)
        first[k] = ""
    return "".join(first).strip(_SEPARATORS)


def _numbered_part(file: Path) -> str:
    return file.name if file.suffix[1:].isdigit() else file.stem


def dataset_series(found: Catalog) -> dict[str, list[tuple[float, str]]]:
    """The series in a file that has a dataset for each step: the numbers, and the names of those.

    A series is named by their path without the number. So T/0_25 is of T, step_7/u of step.u, and u_7 of u.
    """
    series: dict[str, list[tuple[float, str]]] = {}
    for name, variable in found.items():
        parts = (variable.dataset or name).strip("/").split("/")
        for k, part in enumerate(parts):
            if _TIME.fullmatch(part):
                number, rest = float(part.replace("_", ".")), ""
            elif match := _NUMBER.search(part):
                number, rest = float(match[1]), part[: match.start()] + part[match.end() :]
            else:
                continue
            key = ".".join(filter(None, [*parts[:k], rest, *parts[k + 1 :]]))
            if variable.is_readable and np.prod(variable.shape) > 1:
                series.setdefault(key, []).append((number, name))
    return {key: sorted(steps) for key, steps in series.items() if len(steps) >= _FEWEST_DATASETS}
