"""The matrix-free method from end to end, within its memory and with its checkpoints. All is collective."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lrbal._backends.operators import Diagonal
from lrbal._base import Array, InputError, gigabytes
from lrbal._gramians.factors import Gramians, Solution
from lrbal._gramians.projection.basis import Basis
from lrbal._gramians.projection.galerkin import Galerkin
from lrbal._gramians.projection.inner_product import InnerProduct, diagonal_for
from lrbal._gramians.projection.scouting import EXPECTED_MODES, FIRST_CUTOFF, SCATTER, noise, scout
from lrbal._gramians.projection.small_system import SmallSystem
from lrbal._gramians.saving import deflated_as_stored, read_state, stored_state, stored_unstable_modes
from lrbal._gramians.task import Task, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import machine, tall
from lrbal._storage.archive import Rows
from lrbal._storage.checkpoint import State

_STAGE = "projection"
# Columns of noise. They show a multiple HSV that many times, and a square's double ones are common.
_REAL_WIDTH, _COMPLEX_WIDTH = 3, 2
_ROUNDS = 6  # of scouting, each wider or deeper
_MULTIPLE = 1e-3  # HSVs this close may be one to the iteration
# Sizes of the basis, for each wanted mode and beyond: the least with which a line converges, and where the small
# system costs more than a restart does.
_LEAST, _LEAST_SPARE = 6, 30
_MOST, _MOST_SPARE = 12, 1200
_LEAST_GROWN = 3  # the least for each mode, where only their span is wanted
_WORK_COLUMNS = 30  # of temporaries and Ritz vectors
_FACTOR_SHARE = 0.3  # of the budget, as far as the basis can spare it
_SPARE_MODES = 8  # with as many again as are kept, they make up "the whole computed gramian"


@dataclass(frozen=True)
class _Standing:
    """What a checkpoint holds beside the basis."""

    width: int
    cutoff: float = FIRST_CUTOFF
    unseen: float = 0.0
    history: tuple[float, ...] = ()
    sampled: tuple[float, ...] = ()  # the HSVs that scouting showed, until the small system has accounted for them
    finished: str = ""  # the request that the basis has converged for


@dataclass(frozen=True)
class Paused:
    """What a projection that has settled needs to go on without scouting, in the scaled units."""

    modes: Pair[Array]
    diagonal: Array | None  # of the inner product
    width: int


def projected_gramians(task: Task) -> Solution:
    """Modes to about the task's accuracy, and HSVs to about its square."""
    projection = Projection(task)
    gramians = projection.result(projection.settle())
    return Solution(projection.dynamics, gramians)


class Projection:
    @machine.one_thread()
    def __init__(self, task: Task, paused: Paused | None = None) -> None:
        self._task, dynamics = task, task.dynamics
        self._capacity, self._room = _share_memory(task)
        self.progress = _Standing(_REAL_WIDTH if dynamics.is_real else _COMPLEX_WIDTH)
        self._basis: Basis | None = None
        self._finished_size = 0  # of the basis when it last converged; others may extend it
        with task.checkpoint.resume(_STAGE) as stored:
            # What was saved on an assumption of stability proves nothing without it.
            if stored and (dynamics.assumed_stable or not stored.facts.get("assumed_stable")):
                self._task = task.on(deflated_as_stored(dynamics, stored).proved())
                facts = stored.facts["progress"]
                self.progress = _Standing(**facts | {name: tuple(facts[name]) for name in ("history", "sampled")})
                diagonal = stored.rows("diagonal", dynamics.layout)
                if diagonal is not None:
                    diagonal = dynamics.scaling.from_state(dynamics.scaling.from_state(diagonal, False), False)[:, 0]
                self._random_states = read_state(dynamics, stored, "states", False)
                self._start(diagonal).extend([(read_state(dynamics, stored, "basis", False), False)])
        if paused is not None:
            self.progress, self._random_states = _Standing(paused.width), paused.modes.direct[:, :0]
            self._start(paused.diagonal).extend(zip(paused.modes, SIDES))
        if self._basis is None:
            earlier = task.start or self._krylov_vectors()
            self.scout_again(self.progress.width, self.progress.cutoff)
            unstable = self.dynamics.unstable
            self.basis.extend((unstable.off_state(X, side), side) for X, side in zip(earlier or (), SIDES))

    @machine.one_thread()
    def settle(self) -> SmallSystem:
        """Converge, and scout again until no mode can be hidden."""
        found = -1
        for _ in range(_ROUNDS):
            small, progress = self.converge(), self.progress
            wanted = self._task.wanted(small.hsv, False)
            last = small.hsv[wanted - 1] if 0 < wanted <= len(small.hsv) else np.inf
            # Too few modes may be all that there are, or copies of the noise's one direction.
            too_few = found < len(small.hsv) < wanted
            if self.is_whole:
                return small
            if too_few or self.may_hide_copies(small, wanted):
                self.scout_again(2 * progress.width, progress.cutoff)
            elif progress.unseen > SCATTER * last:
                self.scout_again(progress.width, progress.cutoff * SCATTER * last / progress.unseen / 2)
            else:
                return small
            found = len(small.hsv)
        raise Unsettled(
            "too many modes have HSVs near the wanted ones for the projection to tell which are the largest. "
            "Raise `memory`, or use `method='dense'` if the system is small."
        )

    @machine.one_thread()
    def grow(self, count: int) -> SmallSystem:
        """Go on to so many stable modes, without scouting for them."""
        if self._capacity < min(_LEAST_GROWN * count, self.dynamics.layout.size):
            raise InputError(f"the memory budget has no room for a plant of {count} modes; raise `memory`.")
        order = replace(self._task.order, rank=count + len(self.dynamics.unstable))
        self._task = replace(self._task, order=order)
        if self.basis.size != self._finished_size:
            self.progress = replace(self.progress, finished="")
        return self.converge()

    @property
    def dynamics(self) -> Dynamics:
        """Without the unstable modes."""
        return self._task.dynamics

    @property
    def _request(self) -> str:
        task = self._task
        return f"{task.order.rank} {task.order.tol} {task.accuracy}" + (f" {task.band}" if task.band else "")

    @property
    def basis(self) -> Basis:
        assert self._basis is not None
        return self._basis

    @property
    def is_whole(self) -> bool:
        """Whether the basis spans all stable modes, so that nothing can hide."""
        dynamics = self.dynamics
        return self.basis.size >= dynamics.algebraic.finite - len(dynamics.unstable)

    def _start(self, diagonal: Array | None) -> Basis:
        task = self._task
        self._basis = Basis(
            task.dynamics, task.forcings, InnerProduct(task.dynamics, task.forcings, diagonal), self._capacity
        )
        return self._basis

    def scout_again(self, width: int, cutoff: float) -> None:
        unstable = len(self.dynamics.unstable)
        dynamics, scouted = scout(self._task, width, cutoff, self._capacity // 3)
        self._task = self._task.on(dynamics)
        if self._basis is None or len(dynamics.unstable) > unstable:
            self._start(diagonal_for(dynamics, self._task.forcings, scouted.variances))
        self.basis.extend(zip(scouted.directions, SIDES))
        self._random_states = scouted.states
        self.progress = _Standing(width, cutoff, scouted.unseen, self.progress.history, tuple(scouted.hsv))

    def converge(self) -> SmallSystem:
        checkpoint = self._task.checkpoint
        if not self.basis.size:
            return SmallSystem.empty(self.dynamics.dtype)
        with Galerkin(self._task, self.basis, self._capacity, self._room, self.progress.history) as galerkin:
            if self.progress.finished == self._request:
                return galerkin.balance()

            def state(finished: str = "") -> State:
                self.progress = replace(self.progress, history=tuple(galerkin.history), finished=finished)
                return self._state()

            def account(small: SmallSystem) -> None:
                if self.progress.sampled:
                    columns = each_side(lambda adjoint: noise(self._task, self.progress.width, adjoint))
                    if galerkin.accounts_for(small, columns, np.array(self.progress.sampled)):
                        self.progress = replace(self.progress, sampled=())

            def after_step(small: SmallSystem) -> None:
                account(small)
                checkpoint.offer(_STAGE, state)

            checkpoint.offer(_STAGE, state)
            small = galerkin.converge(after_step, max(self.progress.sampled, default=np.inf) / SCATTER)
            account(small)
            if self.progress.sampled:
                raise Unsettled(
                    "the projection cannot resolve a mode that noise excites; try `method='adi'` or `method='dense'`."
                )
            checkpoint.save(_STAGE, *state(self._request))
        self._finished_size = self.basis.size
        return small

    def may_hide_copies(self, small: SmallSystem, wanted: int) -> bool:
        """Whether an HSV above the last wanted one came out as often as the noise could show it."""
        hsv, dynamics = small.hsv[:wanted], self.dynamics
        breaks = np.flatnonzero(hsv[1:] < (1 - _MULTIPLE) * hsv[:-1]) + 1
        for cluster in np.split(np.arange(len(hsv)), breaks)[:-1] + _long_last(hsv, breaks):
            copies = len(cluster)
            if dynamics.is_real and copies >= self.progress.width:  # an oscillation is two modes
                block = small.modes.adjoint[:, cluster].T @ self.basis.A @ small.modes.direct[:, cluster]
                values = dynamics.comm.decide(lambda: la.eigvals(block))
                copies -= int(np.sum(values.imag > _MULTIPLE * abs(values)))
            if copies >= self.progress.width:
                return True
        return False

    def expanded(self, coefficients: Array, adjoint: bool) -> Array:
        """The states, or the adjoint states, that the small system's stand for."""
        return self._whole(self.basis.combined(coefficients, adjoint), adjoint)

    def _whole(self, X: Array, adjoint: bool) -> Array:
        whole = self.basis.product.whole(X, adjoint)
        self.dynamics.unstable.remove_from(whole, adjoint)
        return whole

    @machine.one_thread()
    def result(self, small: SmallSystem) -> Gramians:
        """It uses up the basis."""
        dynamics = self.dynamics
        count = min(self._task.wanted(small.hsv, False), len(small.hsv))
        width = min(2 * count + _SPARE_MODES, len(small.hsv))
        hsv, identity = small.hsv[:width], np.eye(width)
        factors = self.basis.turned_into(small.modes.map(lambda modes: modes[:, :width] * np.sqrt(hsv)))
        Z, L = each_side(lambda adjoint: self._whole(factors[adjoint], adjoint))
        self.basis.product.close()
        discarded = None
        if self._task.band is None:  # the samples are of all frequencies
            discarded = np.asfortranarray(self._random_states)
            kept = tall.inner(L, dynamics.pencil.E(discarded), dynamics.comm) / hsv[:, None]
            tall.subtract_product(discarded, Z, kept)
        vectors = Pair(identity, identity)
        return Gramians(Pair(Z, L), hsv[:count], vectors, False, self.progress.history, False, discarded)

    def _krylov_vectors(self) -> Pair[Array] | None:
        """What a checkpoint of format 1 holds: the unstable modes, and leading parts of Z and L."""
        checkpoint = self._task.checkpoint
        with checkpoint.resume("stability") as stored:
            self._task = self._task.on(deflated_as_stored(self.dynamics, stored))
        with checkpoint.resume("krylov") as stored:
            if stored is None:
                return None
            return Pair(read_state(self.dynamics, stored, "Z", False), read_state(self.dynamics, stored, "L", True))

    def _state(self) -> State:
        dynamics, diagonal = self.dynamics, self.basis.product.diagonal
        arrays = stored_unstable_modes(dynamics) | {"basis": stored_state(dynamics, self.basis.states, False)}
        arrays["states"] = stored_state(dynamics, self._random_states, False)
        if diagonal is not None:
            own = dynamics.scaling.to_state(dynamics.scaling.to_state(diagonal[:, None], False), False)
            arrays["diagonal"] = Rows(own, dynamics.layout)
        return {"progress": vars(self.progress), "assumed_stable": dynamics.assumed_stable}, arrays


def _long_last(hsv: Array, breaks: Array) -> list[Array]:
    """The last cluster's further copies would not be wanted, unless it is a chain of distinct values."""
    last = np.arange(breaks.max(initial=0), len(hsv))
    return [last] if len(last) and hsv[last[0]] > (1 + 1e-6) * hsv[-1] else []


def _share_memory(task: Task) -> tuple[int, float]:
    """The columns that the basis may have, and the bytes that are left for factorisations."""
    dynamics, pencil = task.dynamics, task.dynamics.pencil
    expected = task.order.rank or EXPECTED_MODES
    column = dynamics.layout.size * dynamics.dtype.itemsize
    # The samples that the basis starts from take half as much again, and stored test vectors a whole.
    vector = (1.5 if isinstance(pencil.E, Diagonal) else 2.5) * column
    least = min(_LEAST * expected + _LEAST_SPARE, dynamics.layout.size)
    work = _WORK_COLUMNS * column
    needed = work + least * vector
    if needed > pencil.memory:  # a default budget gives way, as far as the machines have room
        raise InputError(
            f"the memory budget cannot be met: {expected} modes need {gigabytes(needed)}, and there are "
            f"{gigabytes(pencil.memory)}. Raise `memory`, use more machines, or lower `rank`."
        )
    budget = task.settings.budget(dynamics.comm)
    room = float(np.clip(budget - needed, 0, _FACTOR_SHARE * budget))
    return int(np.clip((budget - room - work) / vector, least, _MOST * expected + _MOST_SPARE)), room
