"""Passes over impulse responses, in chunks of time. Everything here is collective."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lrbal._base import Array, InputError, gigabytes
from lrbal._io.series.run import Run
from lrbal._parallel import tall
from lrbal._progress import progress
from lrbal._settings import Settings
from lrbal._snapshots.responses import Responses, require_finite
from lrbal._snapshots.row_blocks import Blocks, by_row_blocks
from lrbal._storage.archive import Rows
from lrbal._storage.checkpoint import Checkpoint
from lrbal._tuning import Pieces

# Parts of the budget: one for a chunk, and one for the snapshots that are held while the others stream past.
_CHUNK_PARTS, _HELD_PARTS = 8, 4
_WITH_CHUNKS = 1.34  # what is held takes this much more with the two chunks beside it


class Stream:
    """Passes over the data that hold a bounded part of it, and can be resumed."""

    def __init__(self, responses: Responses, memory: float, checkpoint: Checkpoint) -> None:
        self.responses, self.checkpoint = responses, checkpoint
        self.states, self.dtype = responses.geometry.states, responses.dtype
        self.comm = self.states.comm
        self._snapshot_bytes = int(np.diff(self.states.offsets).max()) * self.dtype.itemsize
        self._room = int(memory / self.comm.size // self._snapshot_bytes)  # snapshots that a rank may hold
        efficient = max(Pieces.in_force().chunk_bytes // self._snapshot_bytes, Pieces.in_force().chunk_snapshots)
        self.chunk = max(1, min(self._room // _CHUNK_PARTS, efficient))
        self.held = max(1, self._room // _HELD_PARTS)
        self.chunk_bytes = self.chunk * self._snapshot_bytes
        self.spare_bytes = self.held * self._snapshot_bytes
        self._buffer = np.empty(
            (min(self.chunk, max(run.count for side in responses.runs for run in side)), self.states.local), self.dtype
        )

    def owns(self, chunk: Array) -> bool:
        """Whether it may be changed, and is no view of the user's array."""
        return chunk.base is self._buffer

    def require_room(self, snapshots: int) -> None:
        if snapshots + 2 * self.chunk > self._room:
            needed = gigabytes((_WITH_CHUNKS * snapshots + 2) * self._snapshot_bytes * self.comm.size)
            raise InputError(f"the memory budget cannot be met: this needs {needed}. Raise `memory`, or lower `rank`.")

    def chunks(
        self, runs: Sequence[Run], start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[Run, int, int, Array]]:
        """The run, the first step, the position among all snapshots, and the snapshots as rows."""
        position = 0
        for run in runs:
            last = run.count if stop is None else min(run.count, stop - position)
            for first in range(max(start - position, 0), last, self.chunk):
                with self.comm.together():
                    chunk = run.read(first, self.states.mine, self._buffer[: min(self.chunk, last - first)])
                yield run, first, position + first, chunk
            position += run.count

    def sweep(
        self,
        stage: str,
        runs: Sequence[Run],
        sums: dict[str, Array | Rows],
        visit: Callable[[Run, int, int, Array], None],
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
            progress("reading snapshots", done / total, f"{done} of {total}")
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
            products[here] = self.comm.sum(require_finite(run, first, chunk, squares[here]) @ weighted)

        self.sweep(stage, runs, {"products": products, "squares": squares}, visit)
        return products.T, squares

    def cross(self, stage: str, left: Sequence[Run], right: Sequence[Run]) -> tuple[Array, Array]:
        """Y* M X for all snapshots of both: as many of Y as fit are held, while X streams past."""
        self.require_room(3)
        total = sum(run.count for run in left)
        size = self.held
        blocks = []
        for start in range(0, total, size):
            Y = np.empty((min(size, total - start), self.states.local), self.dtype)
            for run, first, position, chunk in self.chunks(left, start, start + size):
                with self.comm.together():
                    Y[position - start : position - start + len(chunk)] = require_finite(run, first, chunk)
            products, squares = self.products(f"{stage}-{start}-{len(Y)}", right, Y.T)
            blocks.append(products)
        return np.vstack(blocks), squares

    def combine(self, stage: str, coefficients: list[Array], depends_on: dict[str, Array]) -> list[Array]:
        """X c for each side that has coefficients c."""
        runs = [run for side in self.responses.runs[: len(coefficients)] for run in side]
        self.require_room(sum(c.shape[1] for c in coefficients))
        results = [np.zeros((self.states.local, c.shape[1]), self.dtype, order="F") for c in coefficients]
        if self._is_quicker_by_rows(runs, coefficients):
            for side_runs, c, result in zip(self.responses.runs, coefficients, results):
                self._combine_by_rows(side_runs, c, result)
            return results

        def visit(run: Run, first: int, position: int, chunk: Array) -> None:
            side = int(position >= len(coefficients[0]))
            position -= side * len(coefficients[0])
            tall.subtract_product(results[side], chunk.T, -coefficients[side][position : position + len(chunk)])

        sums: dict[str, Array | Rows] = {f"result{k}": Rows(result, self.states) for k, result in enumerate(results)}
        sums.update({f"coefficients{k}": c for k, c in enumerate(coefficients)})
        sums.update(depends_on)
        self.sweep(f"{stage}-{coefficients[0].shape[1]}", runs, sums, visit)
        return results

    def _is_quicker_by_rows(self, runs: Sequence[Run], coefficients: list[Array]) -> bool:
        """Each chunk of time takes a pass over the results, which costs most if they are wider. Only it can resume."""
        total, width = coefficients[0].shape
        rows = self.chunk_bytes // (total * self.dtype.itemsize)
        may = self.checkpoint.folder is None and all(run.in_blocks for run in runs)
        return may and width > self.chunk and rows >= Pieces.in_force().block_rows

    def _combine_by_rows(self, runs: Sequence[Run], coefficients: Array, result: Array) -> None:
        def multiply(blocks: Blocks) -> None:
            for rows, block in blocks:
                result[rows] = (coefficients.T @ block).T

        by_row_blocks(runs, self.states, self.dtype, self.chunk_bytes, self.states.local, multiply)


def stream_of(responses: Responses, settings: Settings) -> Stream:
    if settings.shapes_a_simulation:
        raise InputError("these snapshots are made already, so the horizon and the output modes cannot be set.")
    comm = responses.states.comm
    return Stream(responses, settings.budget(comm), Checkpoint(settings.checkpoint, comm, responses.identity))
