"""The closed-loop problem for a full system, and its reduction to a small plant."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from lrbal._backends.operators import Dense, Operator
from lrbal._balancing import candidates
from lrbal._balancing.candidates import CandidateSet
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, InputError, Matrix, as_numbers, require_positive
from lrbal._control.factored import Factored, HalfFactored
from lrbal._control.plant_modes import Modes
from lrbal._control.riccati import MARGINAL
from lrbal._control.small_plant import Plant
from lrbal._control.subspace import Pause, Subspace, Whole, find_subspace
from lrbal._gramians.task import Task
from lrbal._io.in_file import InFile, whole_or_number
from lrbal._model.algebraic import Feedthrough
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing, approximate_root
from lrbal._model.lqg_weights import weight_of
from lrbal._model.opened import Opened
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._selection.constraints import noise_levels, per_candidate
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._storage.checkpoint import Checkpoint

# The sizes of the reduced plant. Each is judged by comparing it with its first modes.
SIZES = (48, 96, 192, 384)
_DENSE_STATES = 200  # up to here Riccati equations of the whole plant cost less than reducing it
_MODE_ACCURACY = 1e-2  # a design needs the span of the modes, and not each of them
_BLOCK = 16  # modes that an operator is applied to at a time


@dataclass(frozen=True)
class Truncation:
    plant: Plant
    modes: Pair[Array]  # in the user's units, with Φ* E Ψ = I
    exact: bool  # whether nothing was left out
    faint: int | None  # as in `Modes`

    @property
    def fewer_modes(self) -> int | None:
        """A rank at which H2 shows its error here: three quarters, or more where the HSVs fall fast to their end.

        None if it is exact.
        """
        size = self.plant.size
        return None if self.exact else max(3 * size // 4, size - (self.faint or size), self.plant.unstable)


class Problem:
    """The candidates with their prices (V, R), and the `forcings` (W, Q). Every method is collective."""

    def __init__(
        self, system: Opened, request: Request, settings: Settings, checkpoint: Checkpoint, pause: Pause | None = None
    ) -> None:
        if settings.method == "snapshots":
            raise InputError("closed-loop design needs the model itself; leave out `method='snapshots'`.")
        model, among = system.model, request.candidates
        self.system, self.settings, self.comm, self._saved = system, settings, model.comm, checkpoint
        self._pause, self.failures = pause, request.failures
        self.placed = request.counts.map(bool)  # whether there are sensors, and whether there are actuators
        self.dense = settings.method == "dense" or (settings.method == "auto" and _suits_dense_equations(system))
        self.period = request.period(model.dt)

        given = partial(weight_of, request.lqg, model.lqg)
        self._all_own = among == "io" and all(system.condensation.readers)
        self.candidates = each_side(lambda adjoint: _candidates(system, request, adjoint))
        self.gaussians = self.candidates.direct.gaussians
        sensors, actuators = self.candidates.map(lambda found: found.catalogue)
        V = self._price("V", given("V"), sensors) if request.noise is None else self._noise(request.noise, sensors)
        self.prices = Pair(V, self._price("R", given("R"), actuators))
        self.forcings = each_side(lambda side: self._forcing(given("WQ"[side]), side))
        # A number for W puts the disturbances on the system's own inputs, so they pass through its D too.
        self.through_inputs: Array | None = None
        if isinstance(W := given("W"), numbers.Real) and self._all_own and not model.velocities:
            self.through_inputs = None if model.D is None or not model.D.any() else np.sqrt(float(W)) * model.D

    def columns(self, adjoint: bool, indices: Array) -> Array:
        """C* of the given sensors, or B of the given actuators."""
        if not len(indices):
            return np.empty((self.dynamics.layout.local, 0))
        if self.gaussians is None:
            return self.candidates[adjoint].reader.take(indices)
        centres = self.dynamics.layout.fetch(self.gaussians.coords, indices)
        return self.gaussians.columns(centres, sensors=not adjoint)

    def rows(self, reduction: Truncation, adjoint: bool, fed: Array) -> Array:
        """This rank's rows of the reduced C or B*, with all candidates, after the columns `fed`."""
        reader, modes = self.candidates[adjoint].reader, reduction.modes[adjoint]
        rows = np.empty((reader.columns.local, fed.shape[1] + modes.shape[1]), np.result_type(modes, fed))
        rows[:, : fed.shape[1]], seen = fed, rows[:, fed.shape[1] :]
        for start in range(0, modes.shape[1], _BLOCK):
            seen[:, start : start + _BLOCK] = reader(modes[:, start : start + _BLOCK], True)
        return rows

    def disturbances(self, count: int, seed: int) -> Array:
        """Random columns whose covariance is W."""
        forcing = self.forcings.direct
        if forcing.root is None and isinstance(forcing.gram, Operator):
            forcing = Forcing.from_root(approximate_root(forcing.gram))
        return forcing.noise(count, seed, self.dynamics.dtype)

    @cached_property
    def feedthrough(self) -> Feedthrough | None:
        """Between all candidates, if those are the system's own inputs and outputs."""
        return self.system.feedthrough() if self._all_own and all(self.placed) else None

    def feedthrough_between(self, indices: Pair[Array], columns: Pair[Array]) -> Feedthrough:
        """Between some candidates, whose columns (C*, B) are given."""
        if (whole := self.feedthrough) is not None:
            chosen = np.ix_(*indices)
            return Feedthrough(whole.D[chosen], None if whole.rate is None else whole.rate[chosen])
        if self.system.model.velocities and (instant := self.candidates.direct.instant) and all(self.placed):
            return Feedthrough(tall.inner(instant.take(indices.direct), columns.adjoint, self.comm))
        if not self.dynamics.algebraic.index or not all(self.placed):
            return Feedthrough(np.zeros(indices.map(len)))
        C_adjoint, B = columns.map(lambda M: Dense(M, self.dynamics.layout))
        return self.system.algebraic_feedthrough(B, C_adjoint)

    @cached_property
    def subspace(self) -> Subspace:
        if self.dense:
            return Whole(self.system.dynamics)
        order = Order(SIZES[0], at_least_unstable=True, at_most_all=True)
        task = Task(self.system.dynamics, self.forcings, order, self.settings, self._saved, _MODE_ACCURACY)
        return find_subspace(task, for_a_filter=not self.placed.adjoint, pause=self._pause)

    @property
    def factored(self) -> Factored | HalfFactored | None:
        """The subspace, if it has a complete factor, so that further modes cost no solves."""
        return self.subspace if isinstance(self.subspace, Factored | HalfFactored) else None

    @property
    def dynamics(self) -> Dynamics:
        """Without the modes that the subspace has split off."""
        return self.subspace.dynamics

    def reduce(self, size: int) -> Truncation:
        """Balanced truncation from the disturbances to the cost."""
        return self._reduced(self.subspace.modes, size)

    def reductions_including(self, columns: Pair[Array]) -> Callable[[int], Truncation]:
        """The same for any size, with the places that have these columns (C*, B) as further outputs and inputs."""
        dynamics, subspace = self.dynamics, self.subspace

        def driver(adjoint: bool) -> Array:
            return dynamics.admissible(dynamics.scaling.to_right_side(columns.opposite(adjoint), adjoint), adjoint)

        modes = subspace.including(each_side(driver))
        return lambda size: self._reduced(modes, size)

    def _reduced(self, leading: Callable[[int], Modes], size: int) -> Truncation:
        dynamics, comm, unstable = self.dynamics, self.comm, self.dynamics.unstable
        found = leading(max(size - len(unstable), size // 2))
        exact, faint, vectors = found.exact, found.faint, list(found.vectors)
        del found

        def with_unstable(adjoint: bool) -> Array:
            modes = tall.side_by_side([unstable.bases[adjoint], vectors.pop(0)]).astype(dynamics.dtype, copy=False)
            dynamics.scaling.restore(modes, adjoint)
            return modes

        direct, adjoint = each_side(with_unstable)
        overlap = _projected(adjoint, dynamics.model.E, direct, dynamics)
        adjoint = tall.product(adjoint, comm.decide(lambda: np.linalg.inv(overlap).conj().T))
        A = _projected(adjoint, dynamics.model.A, direct, dynamics)
        W = _projected(adjoint, self.forcings.direct.gram, adjoint, dynamics)
        Q = _projected(direct, self.forcings.adjoint.gram, direct, dynamics)
        plant = Plant(A, W, Q, Pair(A[:, :0], A[:, :0]), dynamics.model.dt, len(unstable), self.period)
        return Truncation(plant, Pair(direct, adjoint), exact, faint)

    def _forcing(self, value: Matrix, adjoint: bool) -> Forcing:
        name, matrix = "Q" if adjoint else "W", self.system.condensation.lqg_weights[adjoint]
        if matrix is not None:
            M = self.system.condensation.gram(matrix, adjoint)
            if M.is_complex and self.system.dynamics.is_real:
                raise InputError(f"{name} is complex, but the system is real; give its real part.")
            return Forcing.from_gram(M) if self.dense else Forcing.narrowed(M)
        return self.system.ports.forcings[adjoint].times(require_positive(name, value))

    def _noise(self, noise: ArrayLike, candidates: Catalogue) -> Array:
        """V for readings with these standard deviations."""
        levels = noise_levels(noise, candidates)
        if self.comm.any(not levels.all()):
            raise InputError("a filter has no finite gain for exact readings; give a `noise` above 0.")
        return levels**2 * (self.period or 1)

    def _price(self, name: str, value: ArrayLike, candidates: Catalogue) -> Array:
        layout = candidates.layout
        if isinstance(value, InFile) and candidates.half is not None:
            value = value.whole().values
        values = as_numbers(name, whole_or_number(value, layout.size, name))
        if values.ndim == 2 and values.shape[0] == values.shape[1] and np.array_equal(values, np.diag(np.diag(values))):
            values = np.diag(values)
        is_vector = values.size == max(values.shape, default=1)
        if np.iscomplexobj(values) or not is_vector or not np.all((values > 0) & (values < np.inf)):
            raise InputError(f"{name} must be a positive number, or one for each candidate; it has no cross terms.")
        # A rank that has one candidate may give one value as its own share, beside ranks that give others.
        if self.comm.all(values.size == 1) and len(set(self.comm.allgather(values.item()))) == 1:
            return np.full(layout.local, values.item())
        return per_candidate(name, values, candidates)


def _suits_dense_equations(system: Opened) -> bool:
    """They round every rate at the scale of the fastest, and so lose the ordinary modes of a very stiff plant."""
    if system.model.states.size > _DENSE_STATES:
        return False
    spectrum = system.dynamics.spectrum
    return MARGINAL * spectrum.fastest_rate() <= spectrum.rate


def _candidates(system: Opened, request: Request, adjoint: bool) -> CandidateSet:
    if own := request.own[adjoint]:
        return own.among(candidates.of_loads(system) if adjoint else candidates.of_states(system, adjoint))
    if request.candidates != "io":
        return candidates.of_states(system, adjoint)
    ports = candidates.of_gaussians(system, adjoint) or candidates.of_ports(system, adjoint)
    return ports or candidates.of_states(system, adjoint)


def _projected(left: Array, apply: Callable[[Array], Array], right: Array, dynamics: Dynamics) -> Array:
    """left* M right, with no temporary of the size of the modes."""
    product = np.empty((left.shape[1], right.shape[1]), dynamics.dtype)
    for start in range(0, right.shape[1], _BLOCK):
        block = slice(start, start + _BLOCK)
        product[:, block] = tall.inner(left, apply(right[:, block]), dynamics.comm)
    return product
