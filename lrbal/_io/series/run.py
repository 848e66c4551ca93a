"""What every reader of a series gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._model.mesh import Sites
from lrbal._model.sites import Field

_GAP_TOLERANCE = 0.4  # of the usual gap between step numbers: names round the times, but a missing step doubles a gap


class Run(ABC):
    """`count` snapshots. Each is its fields one after another, flattened in C order."""

    by_rows = True  # whether some rows can be read without the others; if not, the ranks share out the steps
    in_blocks = False  # whether it costs no more to read a few rows of all steps at a time
    preallocates = False  # whether the format gives zeros for what was never written
    is_nameless = False  # whether the format has no name for the field, so that the file lends its own
    origin: Path | None = None  # the file, if this is one of several variables in it
    numbers: Array | None = None  # of the steps, if they have names

    def __init__(self, name: str, count: int, fields: Sequence[Field], is_complex: bool) -> None:
        self.name = name
        self.count = count
        self.fields = tuple(fields)
        self.is_complex = is_complex
        self.size = sum(field.size for field in fields)
        self.shape = fields[0].shape if len(fields) == 1 else (self.size,)

    @abstractmethod
    def read(self, first: int, rows: slice, out: Array) -> Array:
        """The given rows of len(out) snapshots from `first` on: `out` filled in, or a view."""

    def times(self) -> Array | None:
        """Those that the files hold."""
        return None

    def sites(self) -> list[Sites | None]:
        """For each field, those that the files hold."""
        return [None] * len(self.fields)

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path | None:
        """Write one snapshot, by field, in the form of these files. None if a .npy file is that form."""
        return None

    def where(self, step: int) -> str:
        return f"{self.name}, step {step}"

    def spans(self) -> Iterator[tuple[Field, slice]]:
        """Each field with its rows."""
        start = 0
        for field in self.fields:
            yield field, slice(start, start + field.size)
            start += field.size


class Joined(Run):
    """The fields of several runs, as one state."""

    def __init__(self, name: str, parts: Sequence[Run]) -> None:
        first = parts[0]
        for part in parts:
            if part.count != first.count:
                raise InputError(
                    f"{part.name} has {part.count} steps, but {first.name} has {first.count}; fields that are joined "
                    "need the same steps."
                )
        fields = [field for part in parts for field in part.fields]
        super().__init__(name, first.count, fields, any(part.is_complex for part in parts))
        self.parts = parts
        self.numbers = first.numbers
        self.by_rows = all(part.by_rows for part in parts)
        self.in_blocks = all(part.in_blocks for part in parts)
        self.preallocates = first.preallocates

    def read(self, first: int, rows: slice, out: Array) -> Array:
        offset = 0
        for part in self.parts:
            start, stop = max(rows.start, offset), min(rows.stop, offset + part.size)
            if start < stop:
                target = out[:, start - rows.start : stop - rows.start]
                fill(target, part.read(first, slice(start - offset, stop - offset), target))
            offset += part.size
        return out

    def times(self) -> Array | None:
        return self.parts[0].times()

    def sites(self) -> list[Sites | None]:
        return [sites for part in self.parts for sites in part.sites()]

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path | None:
        return self.parts[0].write(stem, arrays) or write_npz(stem, arrays)

    def where(self, step: int) -> str:
        return self.parts[0].where(step)


def joined(name: str, parts: Sequence[Run]) -> Run:
    return parts[0] if len(parts) == 1 else Joined(name, parts)


def fill(out: Array, values: Array) -> None:
    """After `Run.read`, which may have filled it already."""
    if values is not out:
        out[:] = values


def write_npz(stem: Path, arrays: Mapping[str, Array]) -> Path:
    path = stem.with_suffix(".npz")
    np.savez(path, **arrays)  # type: ignore[arg-type]
    return path


def require_even(run: Run, numbers: Array | None) -> None:
    """Raise if the numbers of its steps, or their times, show that one is missing."""
    if numbers is None or len(numbers) < 2:
        return
    gaps = np.diff(numbers)
    usual = np.median(gaps)
    uneven = np.flatnonzero(abs(gaps - usual) > _GAP_TOLERANCE * usual)
    if uneven.size:
        raise InputError(
            f"a step is missing between {run.where(uneven[0])} and {run.where(uneven[0] + 1)}, or the steps are "
            "uneven. Restore it, or leave out `step`: the times then come from the files, or from `times`."
        )


def assume_field(name: str, reason: str) -> None:
    assume(f"{name} is taken for the field, as it {reason}; choose another with `fields`.")


def no_such_field(where: Path | str, wanted: str | None, names: Sequence[str]) -> InputError:
    cause = f"has no field {wanted}" if wanted else "has no single field"
    return InputError(f"{where} {cause}; choose with `fields`. It has: {', '.join(names) or 'nothing'}.")
