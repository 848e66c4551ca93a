"""The communicator. A serial run is the case of one rank, and never imports MPI."""

import functools
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from lrbal._base import Array, InputError
from lrbal._parallel import machine
from lrbal._parallel.launch import launch
from lrbal._parallel.parcels import Parcel, deliver, spread
from lrbal._tuning import Waits

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

_STAGGER_SECONDS = 2  # later ranks wait up to this much longer, so that of several that failed only the first speaks
_POLL_SECONDS = 1e-3  # short, but leaves the core to the ranks that still work

_HELD_FOR_PETSC: dict[int, Any] = {}
_others_wait = ContextVar("others_wait", default=False)  # while rank 0 works alone


class _Copies(NamedTuple):
    """lrbal's own copies of a user's communicator."""

    work: "MPI.Intracomm"
    alarm: "MPI.Intracomm"  # for errors, which must not be matched with a collective call of the work
    neighbours: int


class Comm:
    """Every method is collective, unless there is one rank.

    `neighbours` counts the ranks that share this machine. Give it if some of them are outside `user`.
    """

    def __init__(self, user: Any = None, neighbours: int | None = None) -> None:
        self.user = user
        self.rank: int = 0 if user is None else user.Get_rank()
        self.size: int = 1 if user is None else user.Get_size()
        self._work: Any = None
        own_neighbours = 1
        if self.size > 1:
            copies = _private_copies(user)
            self._work = copies.work
            self._alarm = copies.alarm
            own_neighbours = copies.neighbours
        self.neighbours = own_neighbours if neighbours is None else neighbours

    @property
    def mpi(self) -> Any:
        """The communicator for all messages of the work, or None with one rank."""
        self._require_company()
        return self._work

    def _require_company(self) -> None:
        if self.size > 1 and _others_wait.get():
            raise RuntimeError("rank 0 made a collective call while it worked alone. This is a fault in lrbal.")

    def sum(self, value: Any) -> Any:
        return self._reduce(value, "SUM")

    def max(self, value: Any) -> Any:
        return self._reduce(value, "MAX")

    def min(self, value: Any) -> Any:
        return self._reduce(value, "MIN")

    def any(self, flag: Any) -> bool:
        return bool(self.max(int(bool(flag))))

    def all(self, flag: Any) -> bool:
        return not self.any(not flag)

    def count(self, mask: Array) -> int:
        """Of the true entries on all ranks."""
        return int(self.sum(np.count_nonzero(mask)))

    def wait_for_all(self) -> None:
        if self.size > 1:
            self.mpi.Barrier()

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        value = np.asarray(value)
        total = _native(value.astype(value.dtype.newbyteorder("="), order="C"))
        self.mpi.Allreduce(_mpi().IN_PLACE, total, op=getattr(_mpi(), operation))
        return total[()]

    def allgather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        own = Parcel.of(value)
        return [spread(self.mpi, label, own, rank) for rank, label in enumerate(self.mpi.allgather(own.label))]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""
        if self.size == 1:
            return [value]
        own = Parcel.of(value)
        return deliver(self.mpi, {0: own}, dict(enumerate(self.mpi.gather(own.label) or [])))

    def fold(self, value: T, merge: Callable[[T, T], T]) -> T:
        """The ranks' values merged in pairs, up a tree. Every rank gets the same result."""
        if self.size == 1:
            return value
        merged = self.mpi.reduce(value, merge)
        return self.mpi.bcast(merged)

    def alltoall(self, values: list[T]) -> list[T]:
        if self.size == 1:
            return values
        parcels = [Parcel.of(value) for value in values]
        labels = self.mpi.alltoall([parcel.label for parcel in parcels])
        return deliver(self.mpi, dict(enumerate(parcels)), dict(enumerate(labels)))

    def scatter(self, values: Sequence[T] | None) -> T:
        if self.size == 1 and values:
            return values[0]
        parcels = [Parcel.of(value) for value in values or ()]
        label = self.mpi.scatter([parcel.label for parcel in parcels])
        return deliver(self.mpi, dict(enumerate(parcels)), {0: label})[0]

    def broadcast(self, value: T) -> T:
        """Rank 0's."""
        if self.size == 1:
            return value
        own = None if self.rank else Parcel.of(value)
        return spread(self.mpi, self.mpi.bcast(own and own.label), own, 0)

    def exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        """Send to some ranks, and fill the buffers of `incoming` from others."""
        requests = [self.mpi.Irecv(_native(buffer), source, 0) for source, buffer in incoming.items()]
        requests += [self.mpi.Isend(_native(buffer), target) for target, buffer in outgoing.items()]
        if requests:
            _mpi().Request.Waitall(requests)

    def swap(self, value: T, partner: int) -> T:
        own = Parcel.of(value)
        label = self.mpi.sendrecv(own.label, partner, source=partner, recvtag=0)
        return deliver(self.mpi, {partner: own}, {partner: label})[0]

    def copy(self) -> "MPI.Intracomm":
        """A new MPI communicator of the same ranks, which the caller frees."""
        return (_mpi().COMM_SELF if self.size == 1 else self.mpi).Dup()

    def split(self, colour: int) -> "Comm":
        """The ranks that give the same colour. Call `free` on it when done."""
        part = Comm(self.mpi.Split(int(colour)), self.neighbours)
        machine.share_cores(self.neighbours)
        return part

    def free(self) -> None:
        self.user.Free()

    def on_root(self, compute: Callable[[], T]) -> T | None:
        """Run `compute` on rank 0 alone. If it raises, or makes a collective call, every rank raises."""
        if self.size == 1:
            return compute()
        with self.together():
            before = _others_wait.set(True)
            try:
                return compute() if self.rank == 0 else None
            finally:
                _others_wait.reset(before)

    def decide(self, compute: Callable[[], T]) -> T:
        """Rank 0's result on every rank, so that rounding cannot split the ranks."""
        return self.broadcast(self.on_root(compute))  # type: ignore[return-value]

    def in_turns(self, compute: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
        """The result for each task, on every rank. The ranks share them out, so `compute` must not be collective."""
        with self.together():
            own = [compute(task) for task in tasks[self.rank :: self.size]]
        results = self.allgather(own)
        return [results[number % self.size][number // self.size] for number in range(len(tasks))]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank what any rank raises inside.

        The others may be waiting in a collective call that the failed rank will never make.
        It then prints its error and ends the job, which is the only way out.
        """
        if self.size == 1:
            yield
            return
        self._require_company()
        try:
            yield
        except Exception as error:
            if self.has_agreed_on(error):
                raise
            self._agree(error)
        else:
            self._agree(None)

    def has_agreed_on(self, error: BaseException) -> bool:
        """Whether every rank is known to be raising this error. Not collective."""
        return self.size == 1 or getattr(error, "lrbal_agreed_by", None) == self._alarm.py2f()

    def _agree(self, error: Exception | None) -> None:
        """Raise on every rank the error of the first rank that has one."""
        first_failed = np.array(self.size if error is None else self.rank)
        request = self._alarm.Iallreduce(_mpi().IN_PLACE, first_failed, op=_mpi().MIN)
        if error is not None:
            self._wait_or_abort(request, error)
        request.Wait()
        if first_failed < self.size:
            self._raise_from(int(first_failed), error)

    def _wait_or_abort(self, request: "MPI.Request", error: Exception) -> None:
        deadline = time.monotonic() + Waits.in_force().for_other_ranks + _STAGGER_SECONDS * self.rank / self.size
        while not request.Test():
            if time.monotonic() > deadline:
                message = f"lrbal: error on rank {self.rank}: {type(error).__name__}: {error}"
                print(message, file=sys.stderr, flush=True)
                status = 2 if isinstance(error, InputError) else 1
                self.mpi.Abort(status)
            time.sleep(_POLL_SECONDS)

    def _raise_from(self, root: int, error: Exception | None) -> NoReturn:
        shared: Any
        if self.rank == root:
            self._alarm.bcast(_portable(error), root)
            shared = error  # and not the copy, which has no traceback
        else:
            shared = self._alarm.bcast(None, root)
        # The error carries the mark itself. Built-in errors allow no weak reference, so a record kept here would
        # hold on to the traceback, and with it to every array of the failed run.
        shared.lrbal_agreed_by = self._alarm.py2f()
        raise shared

    def memory(self) -> int:
        """Bytes of memory that the ranks have between them."""
        return int(self.sum(machine.memory() // self.neighbours))


def as_comm(comm: Any) -> Comm:
    """Wrap an mpi4py or PETSc communicator. None means all the ranks that were started."""
    if isinstance(comm, Comm):
        return comm
    if comm is None:
        return _world()
    if hasattr(comm, "tompi4py"):
        # PETSc frees a Mat's communicator with the last object on it, unless a reference is held.
        held = comm.duplicate()
        _HELD_FOR_PETSC[held.fortran] = held
        comm = comm.tompi4py()
    if not hasattr(comm, "Get_size"):
        raise InputError(f"comm is a {type(comm).__name__}; give an mpi4py or PETSc communicator.")
    return Comm(comm)


def mpi_library() -> str | None:
    """The name of the MPI library, or None without mpi4py."""
    try:
        version = _mpi().Get_library_version()
    except (ImportError, RuntimeError):
        return None
    first_line = version.strip("\0 \n").splitlines()[0]
    return first_line.split(",")[0]


def _world() -> Comm:
    _, size, asks_for_mpi = launch()
    if not asks_for_mpi and "mpi4py.MPI" not in sys.modules:
        return Comm()
    if mpi_library() is None:
        if size == 1:  # if the launcher has hidden further ranks, those refuse
            return Comm()
        raise InputError(
            "started under an MPI launcher, but mpi4py is missing, so each rank would repeat the whole job. "
            "Install the extra mpi for simulation data or petsc for matrices, as in pip install '.[mpi]'; "
            "or use scripts/with-petsc, or run without mpiexec."
        )
    world = Comm(_mpi().COMM_WORLD)
    if size > 1 and world.size == 1:
        raise InputError(
            f"{size} ranks were started, but each sees only itself: mpi4py was built for {mpi_library()}. "
            "Use the mpiexec of that library."
        )
    return world


def _mpi() -> Any:
    from mpi4py import MPI

    return MPI


@functools.cache
def _key() -> int:
    def free(_comm: "MPI.Comm", _key: int, copies: _Copies) -> None:
        copies.work.Free()
        copies.alarm.Free()

    return _mpi().Comm.Create_keyval(delete_fn=free)


def _private_copies(user: "MPI.Intracomm") -> _Copies:
    """They are made once, and live as long as the user's communicator does."""
    copies: Any = user.Get_attr(_key())
    if copies is None:
        this_machine = user.Split_type(_mpi().COMM_TYPE_SHARED)
        copies = _Copies(work=user.Dup(), alarm=user.Dup(), neighbours=this_machine.Get_size())
        machine.note_neighbours(this_machine.allgather(machine.own_cores()))
        this_machine.Free()
        user.Set_attr(_key(), copies)
        machine.share_cores(copies.neighbours)
    return copies


def _native(array: Array) -> Array:
    """Arrays from files spell out their byte order, and mpi4py 3 then does not know the type."""
    return array.view(array.dtype.type)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
