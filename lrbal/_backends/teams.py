"""Two shifts at the same time, on two halves of the ranks, or on two threads of the only rank.

A sparse direct solver gains little from more ranks, least of all in its triangular solves. So the even
ranks and the odd ranks each hold the whole pencil, and each team factors and solves for a shift of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Factor, Factors, Singular
from lrbal._backends.operators import Sparse
from lrbal._backends.pencil import Pencil
from lrbal._base import Array
from lrbal._parallel import machine
from lrbal._parallel.layout import Layout
from lrbal._tuning import WorthAThread

T = TypeVar("T")

# Entries in a row of the factors. Grids in two dimensions stay below this, and those in three do not.
_LIGHT_FILL = 150
_MOST_ENTRIES = 3e8  # SuperLU counts in 32 bits, and asks for spare room
_SUPERLU_BYTES = 20  # for an entry of its complex factors
_OF_MEMORY = 1 / 8  # for a factorisation, as the gramians need most of it


def can_split(pencil: Pencil) -> bool:
    """Whether a first factorisation has shown that there is ample room for one in each team. Collective."""
    if not pencil.factor_bytes or (pencil.comm.size % 2 and not _suits_threads(pencil)):
        return False
    nbytes = _SUPERLU_BYTES * pencil.fill * pencil.layout.size if _suits_superlu(pencil) else pencil.factor_bytes
    return nbytes < _OF_MEMORY * pencil.memory


class Sharing:
    """Factors for two shifts on teams, which are formed when first needed. Collective."""

    def __init__(self, whole: Pencil) -> None:
        self._whole = whole
        self._teams: Teams | Threads | None = None

    @property
    def pencil(self) -> Pencil:
        """That of this rank's team, once there is one."""
        return self._whole if self._teams is None else self._teams.pencil

    def factor(self, shifts: Sequence[complex]) -> Factors:
        """It needs `can_split`. Raises Singular."""
        self._whole.forget_analysis()
        if self._teams is None:
            self._teams = Teams(self._whole) if self._whole.comm.size > 1 else Threads(self._whole)
        return self._teams.factor(shifts)

    def close(self) -> None:
        if self._teams is not None:
            self._teams.close()


def _suits_threads(pencil: Pencil) -> bool:
    """Of the sparse solvers, only SuperLU may be called from two."""
    alone = pencil.comm.size == 1 and pencil.solver == "SuperLU"
    return (
        alone
        and pencil.factor_bytes > WorthAThread.in_force().factor_bytes
        and machine.threads(pencil.comm.neighbours) > 1
    )


def _suits_superlu(pencil: Pencil) -> bool:
    """In a team of one rank it solves with small fronts several times faster than MUMPS, and needs no real form."""
    light = 0 < pencil.fill < min(_LIGHT_FILL, _MOST_ENTRIES / pencil.layout.size)
    return pencil.comm.size == 2 and light and not pencil.has_options and pencil.has_strong_diagonal


class Teams:
    """Neighbours 2k and 2k + 1 pool their rows. Every method is collective over both teams."""

    def __init__(self, whole: Pencil) -> None:
        self.comm, self._mine = whole.comm, whole.comm.rank % 2
        self._team = self.comm.split(self._mine)
        self._boundary = int(np.diff(whole.layout.offsets)[self.comm.rank - self._mine])
        layout = Layout(whole.layout.offsets[::2], self._team)
        A, E = (Sparse(sp.vstack(self._trade([M.matrix] * 2), "csr"), layout, layout) for M in (whole.A, whole.E))
        self.pencil = Pencil(A, E, "scipy" if _suits_superlu(whole) else "petsc", copy_of=whole)

    def factor(self, shifts: Sequence[complex]) -> Factors:
        """Raises Singular."""
        own = None
        try:
            with self._side_by_side():
                own = self.pencil.factor(shifts[self._mine])
        except Singular:
            if own is not None:
                own.close()
            raise

        def solve(rights: Sequence[Array], adjoint: bool, tolerance: float) -> list[Array]:
            pooled = np.vstack(self._trade(rights))
            with self._side_by_side():
                solved = own.within(tolerance).solve(pooled, adjoint)
            return [np.asfortranarray(X) for X in self._trade(np.split(solved, [self._boundary]))]

        return Factors(solve, int(self.comm.sum(own.nbytes) // self._team.size), own.close)

    def close(self) -> None:
        self.pencil.close()
        self._team.free()

    def _trade(self, parts: Sequence[T]) -> list[T]:
        """Keep this team's part, and swap the other for the neighbour's."""
        traded = list(parts)
        traded[1 - self._mine] = self.comm.swap(parts[1 - self._mine], self.comm.rank ^ 1)
        return traded

    @contextmanager
    def _side_by_side(self) -> Iterator[None]:
        """A team that fails waits for the other, however long that works, and then both raise."""
        with self.comm.together():
            try:
                with self._team.together():
                    yield
            except Exception:
                self.comm.wait_for_all()
                raise
            self.comm.wait_for_all()


class Threads:
    """A helper thread takes the second shift.

    It has a pencil of its own and closes its own factors, as SciPy frees SuperLU's memory only in the thread
    that asked for it.
    """

    def __init__(self, whole: Pencil) -> None:
        self._whole, self.pencil = whole, Pencil(whole.A, whole.E, "scipy", copy_of=whole)
        self._helper = ThreadPoolExecutor(1)

    def factor(self, shifts: Sequence[complex]) -> Factors:
        """Raises Singular."""
        with ExitStack() as opened:

            def here() -> Factor:
                factor = self._whole.factor(shifts[0])
                opened.callback(factor.close)
                return factor

            def there() -> Factor:
                factor = self.pencil.factor(shifts[1])
                opened.callback(self._on_helper, factor.close)
                return factor

            factors = machine.at_once([here, there], self._helper)
            close = opened.pop_all().close

        def solve(rights: Sequence[Array], adjoint: bool, tolerance: float) -> list[Array]:
            tasks = [partial(F.within(tolerance).solve, R, adjoint) for F, R in zip(factors, rights)]
            return machine.at_once(tasks, self._helper)

        return Factors(solve, sum(factor.nbytes for factor in factors), close)

    def close(self) -> None:
        self._on_helper(self.pencil.close)
        self._helper.shutdown()

    def _on_helper(self, task: Callable[[], None]) -> None:
        self._helper.submit(task).result()
