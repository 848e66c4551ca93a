"""Subspaces from a complete factor of a gramian, whose further modes cost no solves. All is collective."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._control.plant_modes import (
    SMALLEST_HSV,
    Modes,
    emphasised,
    respond,
)
from lrbal._gramians.factors import Gramians, Solution
from lrbal._gramians.task import Task
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

_FACTOR_GOAL = 1e-6  # of ADI's residual for the chosen places
_LEADING, _MIXED, _STAND_IN_GOAL = 12, 6, 1e-4  # columns that stand for a wide forcing, and ADI's goal for them
_FAINT = 1e-13  # of the energy in its first direction


class _Complete:
    """`_found` is in the scaled units."""

    dynamics: Dynamics
    _task: Task
    _found: Gramians

    def paused(self) -> Callable[[Task], Self]:
        factors = copy.copy(self)
        del factors.dynamics, factors._task  # noqa: SLF001
        return factors._on  # noqa: SLF001

    def _on(self, task: Task) -> Self:
        resumed = copy.copy(self)
        resumed.dynamics, resumed._task = task.dynamics, task.in_scaled_units()  # noqa: SLF001
        return resumed


class Factored(_Complete):
    """From complete factors of both gramians. Those of further columns are simply set beside them."""

    def __init__(self, task: Task, solution: Solution, method: str) -> None:
        self.dynamics, found = solution
        self._task, self.method = task.on(self.dynamics).in_scaled_units(), method
        scaling = self.dynamics.scaling
        self._found = replace(found, factors=each_side(lambda side: scaling.to_state(found.factors[side], side)))

    def modes(self, count: int) -> Modes:
        return _leading(self._found, count)

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        dynamics = self.dynamics
        blocks = self._found.factors.map(lambda factor: [factor])
        respond(self._task, emphasised(self._task, columns), _FACTOR_GOAL, blocks.map(lambda held: held.append))
        Z, L = blocks.map(tall.side_by_side)
        joined = Gramians.of(Z, L, dynamics.pencil.E)
        return lambda count: _leading(joined, count)

    def left_out(self, modes: Pair[Array], forcings: Pair[Forcing]) -> float:
        return _left_out(self.dynamics, forcings, self._found.factors.direct, modes, False)


class HalfFactored(_Complete):
    """Where only one side has few columns, and so a complete factor. The other is wanted only on its span.

    There a few columns stand for the wide forcing: its leading directions (Rowley 2005), and mixtures of the rest. They
    only decide which modes come first, since the complete factor alone makes a truncation stable and its rest known.
    """

    def __init__(self, task: Task, solution: Solution, method: str) -> None:
        self.dynamics, self.method, self._wide = solution.dynamics, method, task.forcings.direct.narrow
        self._task = task.on(self.dynamics).in_scaled_units()
        self._factor = self.dynamics.scaling.to_state(solution.gramians.factors.opposite(self._wide), not self._wide)
        self._found = self._balanced([self._factor], self._factor[:, :0])

    def modes(self, count: int) -> Modes:
        return _leading(self._found, count)._replace(exact=False)

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        starts, blocks = emphasised(self._task, columns), [self._factor]
        responses = tall.Columns(self.dynamics.layout.local, self.dynamics.dtype, self._factor.shape[1])
        sink = partial(responses.append_compressing, comm=self.dynamics.comm)
        respond(self._task, starts.replaced(self._wide, self._factor[:, :0]), _FACTOR_GOAL, Pair(sink, sink))
        if responses.count:
            blocks.append(responses.array)
        joined = self._balanced(blocks, starts[self._wide])
        return lambda count: _leading(joined, count)._replace(exact=False)

    def left_out(self, modes: Pair[Array], forcings: Pair[Forcing]) -> float:
        return _left_out(self.dynamics, forcings, self._factor, modes, not self._wide)

    def _balanced(self, blocks: list[Array], further: Array) -> Gramians:
        """For the narrow side's factor in these blocks, and with `further` columns on the wide side."""
        dynamics, comm, wide = self.dynamics, self.dynamics.comm, self._wide
        factor = tall.side_by_side(blocks)
        tested = tall.orthonormal(dynamics.pencil.E(factor, not wide), comm)  # else the HSVs would be squared
        image = np.zeros(tested.shape, dynamics.dtype, order="F")  # the wide side's gramian times `tested`

        def add(block: Array) -> None:
            tall.subtract_product(image, block, -tall.inner(block, tested, comm))

        start = np.hstack([self._stand_ins(blocks), further])
        respond(self._task, Pair(start[:, :0], start[:, :0]).replaced(wide, start), _STAND_IN_GOAL, Pair(add, add))
        gram = tall.inner(tested, image, comm)
        squares, V = comm.decide(lambda: la.eigh((gram + gram.conj().T) / 2))
        sure = squares > tall.ROUNDING * squares.max(initial=0)
        other = tall.product(image, V[:, sure] / np.sqrt(squares[sure]))
        return Gramians.of(*Pair(factor, factor).replaced(wide, other), dynamics.pencil.E)

    def _stand_ins(self, blocks: list[Array]) -> Array:
        """Each block counts alike."""
        forcing, comm = self._task.forcings[self._wide], self.dynamics.comm
        factor = tall.side_by_side([block / (la.norm(forcing.lengths(block, comm)) or 1) for block in blocks])
        gram = forcing.projected(factor, comm)
        energies, V = comm.decide(lambda: la.eigh(gram))
        felt = energies > _FAINT * energies.max(initial=0)
        mixtures = (V[:, felt] / np.sqrt(energies[felt]))[:, ::-1]
        if mixtures.shape[1] > _LEADING + _MIXED:
            signs = np.random.default_rng(62).choice([-1, 1], (mixtures.shape[1] - _LEADING, _MIXED))
            mixtures = np.hstack([mixtures[:, :_LEADING], mixtures[:, _LEADING:] @ signs / np.sqrt(_MIXED)])
        return self.dynamics.admissible(forcing.gram(tall.product(factor, mixtures)), self._wide)


def _leading(found: Gramians, count: int) -> Modes:
    floor = SMALLEST_HSV * found.hsv.max(initial=0)
    significant, clear = int(np.sum(found.hsv > floor)), int(np.sum(found.hsv > 10 * floor))
    vectors, has_run_out = each_side(lambda side: found.modes(min(count, significant), side)), significant <= count
    return Modes(vectors, has_run_out, significant - clear + 1 if has_run_out else None)


def _left_out(dynamics: Dynamics, forcings: Pair[Forcing], factor: Array, modes: Pair[Array], adjoint: bool) -> float:
    """The energy of one side's complete factor outside the modes. Those and the forcings are in the user's units."""
    factor = dynamics.scaling.from_state(factor, adjoint)
    kept = tall.inner(modes.opposite(adjoint), dynamics.model.E(factor, adjoint), dynamics.comm)
    rest = factor - tall.product(modes[adjoint], kept)
    return float(np.sum(forcings.opposite(adjoint).lengths(rest, dynamics.comm) ** 2))
