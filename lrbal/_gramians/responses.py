"""Impulse responses on disk or in memory, streamed in chunks of time. Everything here is collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbal._base import Array, InputError, gigabytes, log
from lrbal._parallel import tall
from lrbal._storage.archive import Rows
from lrbal._storage.checkpoint import Checkpoint, digest
from lrbal._system import Geometry

# Larger chunks do not make the products faster.
_CHUNK_BYTES = 2**27


class Run(ABC):
    """One impulse response: `count` snapshots, each a field of the given shape, flattened in C order."""

    def __init__(self, name: str, count: int, shape: tuple[int, ...], is_complex: bool) -> None:
        self.name, self.count, self.shape, self.is_complex = name, count, shape, is_complex
        self.size = int(np.prod(shape))

    @abstractmethod
    def read(self, first: int, rows: slice, out: Array) -> Array:
        """The given rows of len(out) snapshots from `first` on: `out` filled in, or a view. Not collective."""

    def where(self, step: int) -> str:
        return f"{self.name}, step {step}"

    def require_even(self) -> None:
        """Raise if the run can tell that a step is missing."""
        return


class ArrayRun(Run):
    """Snapshots in memory, along the first axis: whole, or this rank's `rows` of `size`."""

    def __init__(self, name: str, array: Array, size: int | None = None) -> None:
        super().__init__(name, len(array), array.shape[1:] if size is None else (size,), np.iscomplexobj(array))
        self._array, self._whole = array.reshape(len(array), int(np.prod(array.shape[1:]))), size is None

    def read(self, first: int, rows: slice, out: Array) -> Array:
        return self._array[first : first + len(out), rows if self._whole else slice(None)].astype(out.dtype, copy=False)


@dataclass
class Responses:
    """Direct and adjoint runs at common times. `step` is set if those are even, and `dt` in discrete time."""

    runs: tuple[list[Run], list[Run]]
    times: Array
    step: float | None
    dt: float | None
    geometry: Geometry

    @property
    def dtype(self) -> np.dtype:
        weights = self.geometry.weights
        is_complex = any(run.is_complex for side in self.runs for run in side) or (weights and weights.is_complex)
        return np.dtype(complex if is_complex else float)

    def count(self, adjoint: bool) -> int:
        return self.runs[adjoint][0].count

    def quadrature(self, adjoint: bool, stride: int = 1) -> Array:
        times = self.times[: self.count(adjoint) : stride]
        return np.ones(len(times)) if self.dt else quadrature(times)

    def snapshot(self, run: Run, step: int) -> Array:
        states = self.geometry.states
        with states.comm.together():
            return _finite(run, step, run.read(step, states.mine, np.empty((1, states.local), self.dtype)))[0]

    def identity(self) -> list[Any]:
        """What a checkpoint must share with the data that resume from it."""
        found: list[Any] = [self.times.tolist(), self.dt is None, len(self.runs[0])]
        for run in self.runs[0] + self.runs[1]:
            some = np.column_stack([self.snapshot(run, k) for k in np.linspace(0, run.count - 1, 5).astype(int)])
            found.append(f"{run.count}:{digest(some, self.geometry.states)}")
        return found


def quadrature(times: Array) -> Array:
    """Positive weights of fourth order: from a cubic over each interval, or a line where that cannot be."""
    gaps, intervals = np.diff(times), np.arange(len(times) - 1)
    if len(times) < 8:
        return (np.r_[gaps, 0] + np.r_[0, gaps]) / 2
    nodes = np.clip(intervals - 1, 0, len(times) - 4)[:, None] + np.arange(4)
    local = (times[nodes] - times[:-1, None]) / gaps[:, None]
    moments = np.broadcast_to(1 / np.arange(1.0, 5)[:, None], (len(gaps), 4, 1))
    shares = np.linalg.solve(local[:, None] ** np.arange(4)[:, None], moments)[..., 0]
    linear = np.isin(nodes - intervals[:, None], (0, 1)) / 2
    while np.any((weights := np.bincount(nodes.ravel(), (shares * gaps[:, None]).ravel())) <= 0):
        harmful = (weights[nodes] <= 0).any(axis=1)
        shares[harmful] = linear[harmful]
    return weights


def _finite(run: Run, first: int, chunk: Array, squares: Array | None = None) -> Array:
    bad = ~np.isfinite(tall.row_squares(chunk) if squares is None else squares)
    if bad.any():
        raise InputError(
            f"{run.where(first + int(np.argmax(bad)))} contains NaN or infinity; the simulation may have blown up."
        )
    return chunk


class Stream:
    """Passes over the data that hold a bounded part of it, and can be resumed."""

    def __init__(self, responses: Responses, memory: float, checkpoint: Checkpoint) -> None:
        self.responses, self.checkpoint = responses, checkpoint
        self.states, self.dtype = responses.geometry.states, responses.dtype
        self.comm = self.states.comm
        self._snapshot_bytes = int(np.diff(self.states.offsets).max()) * self.dtype.itemsize
        self._room = int(memory / self.comm.size // self._snapshot_bytes)  # snapshots that a rank may hold
        self._chunk = max(1, min(self._room // 8, max(_CHUNK_BYTES // self._snapshot_bytes, 32)))

    def require_room(self, snapshots: int) -> None:
        if snapshots + 2 * self._chunk > self._room:
            needed = gigabytes((1.34 * snapshots + 2) * self._snapshot_bytes * self.comm.size)
            raise InputError(f"the memory budget cannot be met: this needs {needed}. Raise --memory, or lower --rank.")

    def chunks(
        self, runs: Sequence[Run], start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[Run, int, int, Array]]:
        """The run, the first step, the position among all snapshots, and the snapshots as rows."""
        buffer, position = np.empty((self._chunk, self.states.local), self.dtype), 0
        for run in runs:
            last = run.count if stop is None else min(run.count, stop - position)
            for first in range(max(start - position, 0), last, self._chunk):
                with self.comm.together():
                    chunk = run.read(first, self.states.mine, buffer[: min(self._chunk, last - first)])
                yield run, first, position + first, chunk
            position += run.count

    def sweep(
        self, stage: str, runs: Sequence[Run], sums: dict[str, Any], visit: Callable[[Run, int, int, Array], None]
    ) -> None:
        """Visit every chunk. `sums` are the arrays that `visit` adds to, and all else that it depends on."""
        done, total = 0, sum(run.count for run in runs)
        with self.checkpoint.resume(stage) as stored:
            if stored:
                done = stored.facts["done"]
                for name, value in sums.items():
                    if isinstance(value, Rows):
                        value.local[...] = stored.rows(name, value.layout)
                    else:
                        value[...] = stored.small(name)
        for run, first, position, chunk in self.chunks(runs, done):
            visit(run, first, position, chunk)
            done = position + len(chunk)
            log.info("reading snapshots: %d of %d", done, total)
            self.checkpoint.offer(stage, lambda: ({"done": done}, sums))
        self.checkpoint.save(stage, {"done": total}, sums)

    def products(self, stage: str, runs: Sequence[Run], Y: Array) -> tuple[Array, Array]:
        """Y* M X for all snapshots X of the runs, and the squared norms of those."""
        total, weighted = sum(run.count for run in runs), self.responses.geometry.weigh(Y).conj()
        products, squares = np.zeros((total, Y.shape[1]), self.dtype), np.zeros(total)

        def visit(run: Run, first: int, position: int, chunk: Array) -> None:
            here = slice(position, position + len(chunk))
            with np.errstate(all="ignore"):
                squares[here] = self.comm.sum(np.array([np.vdot(row, row).real for row in chunk]))
            products[here] = self.comm.sum(_finite(run, first, chunk, squares[here]) @ weighted)

        self.sweep(stage, runs, {"products": products, "squares": squares}, visit)
        return products.T, squares

    def cross(self, stage: str, left: Sequence[Run], right: Sequence[Run]) -> tuple[Array, Array]:
        """Y* M X for all snapshots of both: as many of Y as fit are held, while X streams past."""
        self.require_room(3)
        total, size, blocks = sum(run.count for run in left), max(1, self._room // 4), []
        for start in range(0, total, size):
            Y = np.empty((min(size, total - start), self.states.local), self.dtype)
            for run, first, position, chunk in self.chunks(left, start, start + size):
                with self.comm.together():
                    Y[position - start : position - start + len(chunk)] = _finite(run, first, chunk)
            products, squares = self.products(f"{stage}-{start}-{len(Y)}", right, Y.T)
            blocks.append(products)
        return np.vstack(blocks), squares

    def combine(self, stage: str, coefficients: list[Array], depends_on: dict[str, Array]) -> list[Array]:
        """X c for each side that has coefficients c."""
        runs = [run for side in self.responses.runs[: len(coefficients)] for run in side]
        self.require_room(sum(c.shape[1] for c in coefficients) + coefficients[0].shape[1])
        results = [np.zeros((self.states.local, c.shape[1]), self.dtype, order="F") for c in coefficients]

        def visit(run: Run, first: int, position: int, chunk: Array) -> None:
            side = int(position >= len(coefficients[0]))
            position -= side * len(coefficients[0])
            results[side] += (coefficients[side][position : position + len(chunk)].T @ chunk).T

        sums: dict[str, Any] = {f"result{k}": Rows(result, self.states) for k, result in enumerate(results)}
        sums |= {f"coefficients{k}": c for k, c in enumerate(coefficients)} | depends_on
        self.sweep(f"{stage}-{coefficients[0].shape[1]}", runs, sums, visit)
        return results
