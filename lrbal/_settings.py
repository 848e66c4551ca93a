"""What the user asks of a balancing: how many modes, and by what means."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from lrbal._base import Array, FilePath, InputError, as_numbers, require_choice, require_count, require_positive
from lrbal._parallel.comm import Comm

Method = Literal["auto", "dense", "adi", "matrix-free", "snapshots"]
Backend = Literal["auto", "scipy", "petsc"]
METHODS: tuple[str, ...] = get_args(Method)
BACKENDS: tuple[str, ...] = get_args(Backend)

SIGN_ADVICE = "Check the sign of A: for M x' + K x = B u it is −K, as in `names={'A': '-K', 'E': 'M'}`."
MAX_STEPS = 20_000  # a lightly damped model may need a few steps for each of thousands of modes
_MEMORY_SHARE = 0.6  # the default budget leaves the rest to the matrices, Python and the system


class Band(NamedTuple):
    """The frequencies low ≤ |ω| ≤ high, in radians per unit time."""

    low: float
    high: float

    @classmethod
    def checked(cls, edges: object) -> "Band | None":
        """None stands for all frequencies."""
        if edges is None:
            return None
        values = as_numbers("band", edges)
        if values.shape != (2,) or values.dtype.kind == "c" or not 0 <= values[0] < values[1]:
            raise InputError(f"band is {edges!r}; give LOW,HIGH in radians per unit time, with 0 ≤ LOW < HIGH ≤ inf.")
        return None if values[0] == 0 and np.isinf(values[1]) else cls(*values.tolist())

    def continuous(self, dt: float | None) -> "Band | None":
        """For the continuous system that has the gramians of a discrete one."""
        if dt is None:
            return self
        if self.low * dt >= np.pi:
            raise InputError(f"the band starts above the Nyquist frequency, π/dt = {np.pi / dt:.4g}; lower it.")
        return Band.checked([np.tan(edge * dt / 2) if edge * dt < np.pi else np.inf for edge in self])


def case_folder(folder: Path, number: int) -> Path:
    """For the operating point at this zero-based position."""
    return folder / f"case-{number + 1}"


class NoResponse(InputError):
    """The transfer function is constant, so there is nothing to balance."""


@dataclass(frozen=True)
class Settings:
    """The fields are the options that `lrbal.balance` documents."""

    method: str = "auto"
    backend: str = "auto"
    memory: float | None = None
    max_steps: int = MAX_STEPS
    assume_stable: bool = False
    checkpoint: FilePath | None = None
    step: float | None = None
    horizon: float | None = None
    output_modes: int | None = None
    band: Band | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("backend", self.backend, BACKENDS)
        require_count("max_steps", self.max_steps)
        for name in ("memory", "step", "horizon"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        if self.output_modes is not None:
            require_count("output_modes", self.output_modes)

    @property
    def shapes_a_simulation(self) -> bool:
        return bool(self.step or self.horizon or self.output_modes)

    def for_source(self, number: int, sources: int) -> "Settings":
        """Of several, each has its own folder for checkpoints."""
        if self.checkpoint is None or sources == 1:
            return self
        return replace(self, checkpoint=case_folder(Path(self.checkpoint), number))

    def budget(self, comm: Comm) -> float:
        """Bytes for all ranks together. Collective."""
        return self.memory or _MEMORY_SHARE * comm.memory()


@dataclass(frozen=True)
class Order:
    """How many modes are wanted: `rank` with the unstable ones, or enough for a relative `tol`."""

    rank: int | None = None
    tol: float | None = None
    at_least_unstable: bool = False  # a default rank makes room for the unstable modes
    at_most_all: bool = False  # a rank that is only a limit gives way to the numerical rank

    def __post_init__(self) -> None:
        if (self.rank is None) == (self.tol is None):
            raise InputError("give either a rank or a tolerance (`rank=R` or `tol=T`), and not both.")
        if self.tol is None:
            require_count("rank", self.rank)
        else:
            require_positive("tol", self.tol)

    def stable(self, hsv: Array, unstable: int, complete: bool = True) -> int:
        """The number of stable modes to keep. It may exceed len(hsv)."""
        if self.rank is None:
            errors = 2 * np.cumsum(hsv[::-1])[::-1] if complete else hsv
            return max(int(np.sum(errors > self.tol * hsv.max(initial=0))), int(unstable == 0))
        if self.rank < unstable and not self.at_least_unstable:
            advice = f" {SIGN_ADVICE}" if unstable > len(hsv) else ""
            raise InputError(f"rank {self.rank} cannot hold the {unstable} unstable modes; raise `rank`.{advice}")
        return max(self.rank - unstable, 0)

    def kept(self, hsv: Array, unstable: int, complete: bool = True) -> int:
        """`stable`, checked against the numerical rank."""
        count = self.stable(hsv, unstable, complete)
        if len(hsv) + unstable == 0:
            raise NoResponse("no input reaches any output, so all Hankel singular values are zero; check B and C.")
        if count > len(hsv) and not self.at_most_all:
            raise InputError(
                f"rank {count + unstable} is above the numerical rank, {len(hsv) + unstable}: further modes are "
                f"rounding errors. Use `rank={len(hsv) + unstable}` or less; there may be more places than modes."
            )
        return min(count, len(hsv))
