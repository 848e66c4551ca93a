"""What the machine gives this process: cores, signals and memory."""

import ctypes
import functools
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

import numpy as np
import threadpoolctl

from lrbal._base import Array
from lrbal._pair import SIDES, Pair, each_side

T = TypeVar("T")

# spread(work, items, least) calls work on parts of the items at the same time, if each can have `least` of them.
Spread = Callable[[Callable[[Array], None], Array, int], None]

_MOST_THREADS = 8  # they take turns at the interpreter between NumPy's calls
_ROUNDING = 1e-6  # in a sum of fractions of cores
_USUAL_MEMORY = 8 * 2**30  # where the system does not say
_fair_share = np.inf  # of the cores, among the ranks that may run on them
_blas_threads: ContextVar[int] = ContextVar("blas_threads", default=0)  # inside `one_thread`, those it had before

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def own_cores() -> set[int]:
    """Those that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def note_neighbours(their_cores: Sequence[set[int]]) -> None:
    """`own_cores` of the ranks on this machine, this one among them. Unbound ranks of a job all have the same."""
    global _fair_share
    share = sum(1 / sum(core in theirs for theirs in their_cores) for core in own_cores())
    _fair_share = min(_fair_share, share)


def cores(neighbours: int = 1) -> int:
    """The cores that fall to each of `neighbours` ranks on this machine."""
    share = _fair_share if neighbours > 1 else np.inf
    return max(1, int(min(len(own_cores()), (os.cpu_count() or 1) // neighbours, share + _ROUNDING)))


def reclaim_signals() -> None:
    """Give Python's handlers back to it, after a library has set its own behind its back."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGINT):
            if callable(handler := signal.getsignal(number)):
                signal.signal(number, handler)


def share_cores(neighbours: int) -> None:
    """Keep the BLAS threads of several ranks from fighting, unless the user has set them."""
    if neighbours > 1 and not _user_set_threads():
        threadpoolctl.threadpool_limits(cores(neighbours))


def threads(neighbours: int) -> int:
    """How many threads lrbal may run itself: as many as BLAS is allowed."""
    stored = _blas_threads.get()
    if stored:
        return min(stored, cores(neighbours))
    return max(1, min(_MOST_THREADS, cores(neighbours), _blas_limit()))


def _blas_limit() -> int:
    """As the libraries report it, or else as the environment asks."""
    reported = [pool["num_threads"] for pool in _pools().info() if pool["num_threads"]]
    if reported:
        return min(reported)
    settings = [os.environ.get(name, "") for name in THREAD_VARIABLES]
    asked = [int(setting) for setting in settings if setting.isdigit()]
    return min(asked, default=_MOST_THREADS)


def _user_set_threads() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)


@contextmanager
def one_thread() -> Iterator[None]:
    """For loops of small BLAS calls, unless the user has set the threads.

    The wheels of NumPy and SciPy each bring a pool, whose idle threads spin and slow the working one.
    """
    limit = None if _user_set_threads() else 1
    with _allowing_threads(threads(1)), _wheel_pools().limit(limits=limit):
        yield


@contextmanager
def own_threads(neighbours: int) -> Iterator[Spread]:
    """Threads in place of BLAS's, for work that BLAS would not share out."""
    count = threads(neighbours)

    def spread(work: Callable[[Array], None], items: Array, least: int) -> None:
        parts = min(count, len(items) // least)
        if parts < 2:
            work(items)
        else:
            tasks = [functools.partial(work, part) for part in np.array_split(items, parts)]
            at_once(tasks, helpers)

    with _single_blas(), ThreadPoolExecutor(count) as helpers:
        yield spread


def on_both_sides(work: Callable[[bool], T], together: bool) -> Pair[T]:
    """`work(adjoint)`. If the two may run `together`, each gets half of the threads."""
    each = threads(1) // 2 if together else 0
    if not each:
        return each_side(work)
    with ThreadPoolExecutor(1) as helper:
        return Pair(*at_once([functools.partial(work, side) for side in SIDES], helper, each))


def at_once(tasks: Sequence[Callable[[], T]], helpers: ThreadPoolExecutor, threads_each: int = 1) -> list[T]:
    """Run the first task here and the others on `helpers`, with no BLAS threads. It ends only when all have."""

    def helping(task: Callable[[], T]) -> T:
        with _single_blas(), _allowing_threads(threads_each):  # MKL and OpenMP keep a limit for each thread
            return task()

    with _single_blas(), _allowing_threads(threads_each):
        running = [helpers.submit(helping, task) for task in tasks[1:]]
        try:
            first = tasks[0]()
        finally:
            wait(running)
    return [first, *(future.result() for future in running)]


@contextmanager
def _allowing_threads(count: int) -> Iterator[None]:
    """Inside, `threads` goes by this count, and not by BLAS's."""
    before = _blas_threads.set(count)
    try:
        yield
    finally:
        _blas_threads.reset(before)


@contextmanager
def _single_blas() -> Iterator[None]:
    """threadpoolctl's own `limit` is too slow for a loop, as it describes every library first."""
    counts = [(pool, pool.num_threads) for pool in _pools().lib_controllers]
    wide = [(pool, count) for pool, count in counts if count != 1]
    for pool, _ in wide:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, count in wide:
            pool.set_num_threads(count)


@functools.cache
def _pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _wheel_pools() -> threadpoolctl.ThreadpoolController:
    paths = [pool["filepath"] for pool in _pools().info()]
    in_wheels = [path for path in paths if re.search("(num|sci)py", path)]
    return _pools().select(filepath=in_wheels)


def release_memory() -> None:
    """Hand freed pages back to the system. Once Debian's PETSc is loaded, glibc keeps them all."""
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "malloc_trim"):
            libc.malloc_trim(0)


def memory() -> int:
    """Bytes of memory in this machine, or in this container or batch job if that is less."""
    return min([_physical_memory(), *_cgroup_limits(Path("/"))])


def _physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    kilobytes = ctypes.c_ulonglong(0)
    if sys.platform == "win32":
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
    return 1024 * kilobytes.value or _USUAL_MEMORY


@functools.cache
def _cgroup_limits(root: Path) -> list[int]:
    """Slurm puts its limit on a group above the process's own."""
    limits = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, own = line.split(":", 2)
        if not controllers:  # version 2 of control groups
            name = "memory.max"
        elif "memory" in controllers.split(","):
            name = "memory.limit_in_bytes"
        else:
            continue
        hierarchy = root / "sys/fs/cgroup" / controllers
        for group in (Path(own), *Path(own).parents):
            limits.append(_text(hierarchy / group.relative_to("/") / name))
    return [int(limit) for limit in limits if limit.isdigit()]


def _text(path: Path) -> str:
    return path.read_text().strip() if os.access(path, os.R_OK) else ""
