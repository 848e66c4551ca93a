"""A pass over the data that holds a few rows of all snapshots at a time, on each of this rank's threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Lock
from typing import TypeVar

import numpy as np

from lrbal._base import Array
from lrbal._io.series.run import Run, fill
from lrbal._parallel import machine
from lrbal._parallel.layout import Layout
from lrbal._progress import progress
from lrbal._tuning import Pieces

T = TypeVar("T")
Blocks = Iterator[tuple[slice, Array]]  # rows among this rank's, and their values with a row for each snapshot


def by_row_blocks(
    runs: Sequence[Run], states: Layout, dtype: np.dtype, room: int, most_threads: int, work: Callable[[Blocks], T]
) -> list[T]:
    """What `work` makes of each thread's blocks, which it may overwrite. They take `room` bytes in all. Collective."""
    total = sum(run.count for run in runs)
    threads = max(min(machine.threads(states.comm.neighbours), most_threads), 1)
    width = max(min(Pieces.in_force().block_bytes, room // threads) // (total * dtype.itemsize), 1)
    starts = range(0, states.local, width)
    threads = max(min(threads, len(starts)), 1)
    one_reader = Lock()  # netCDF's library is not safe in threads; one reads while the others multiply

    def blocks(thread: int) -> Blocks:
        buffer = np.empty(total * min(width, states.local), dtype)
        for start in starts[thread::threads]:
            stop = min(start + width, states.local)
            block = buffer[: total * (stop - start)].reshape(total, -1)
            with one_reader:
                for run, part in each_runs_part(runs, block):
                    fill(part, run.read(0, slice(states.start + start, states.start + stop), part))
            yield slice(start, stop), block
            if thread == 0:
                progress("reading snapshots", stop / states.local, f"{stop} of {states.local} rows")

    with states.comm.together(), ThreadPoolExecutor(threads) as helpers:
        tasks = [partial(work, blocks(thread)) for thread in range(threads)]
        return machine.at_once(tasks, helpers) if threads > 1 else [tasks[0]()]


def each_runs_part(runs: Sequence[Run], values: Array) -> Iterator[tuple[Run, Array]]:
    """Of something that has a row for each snapshot of the runs."""
    return zip(runs, np.split(values, np.cumsum([run.count for run in runs])[:-1]))
