"""Balancing a system that is known only through its time stepper."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from lrbal._backends import convert
from lrbal._backends.operators import Diagonal, Function, Operator
from lrbal._backends.pencil import dominant_eigenpairs, usual_backend
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.square_root import mirrored_balancing
from lrbal._base import Array, ConvergenceError, InputError, Matrix, MpiComm, gigabytes, require_positive
from lrbal._facade import Facade
from lrbal._io.series.run import Run
from lrbal._model.geometry import Geometry
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.layout import Layout
from lrbal._progress import progress, share_of_digits
from lrbal._settings import Order, Settings
from lrbal._snapshots.balanced_pod import GrowingModes, balance_responses
from lrbal._snapshots.impulse import DECAYED, OUTPUT_ENERGY
from lrbal._snapshots.pod import pod
from lrbal._snapshots.responses import ArrayRun, Responses
from lrbal._snapshots.stream import Stream
from lrbal._storage.checkpoint import Checkpoint

_FEWEST_STEPS = 4  # for a spline through the snapshots
_SUSPECT_GROWTH = 1e6  # beyond most transient growth
_ARNOLDI_STRIDES = 20  # in the time simulated so far
_EIGENVALUES = 4  # that one search computes
_GROWING = 1 + 1e-8  # an amplification that is more than rounding
_INDEPENDENT = 1e-6  # the real and imaginary parts of a real mode are dependent to about this
_POWER_STEPS, _POWER_TOLERANCE = 2000, 1e-11  # what is left of an unstable mode grows, so it must be tiny


@dataclass(frozen=True, eq=False)
class Stepping:
    """The record behind a `Stepper`."""

    advance: Operator  # with its adjoint, if `has_adjoint`
    has_adjoint: bool
    inputs: Array  # B
    outputs: Array | None  # M⁻¹ C*
    step: float
    geometry: Geometry
    assumptions: tuple[str, ...] = ()

    @property
    def states(self) -> Layout:
        return self.geometry.states


class Stepper(Facade[Stepping]):
    """The system x' = A x + B u, y = C x, known only through functions that advance its n states in time.

    lrbal calls them until the responses to impulses have died away, and keeps the snapshots in memory. Collective.

    advance: takes a state of the shape (n,), and returns the state one `step` later, without forcing.
    adjoint: does the same for the adjoint in the inner product x* M y, with M the vector `weights`.
        If it is None there are no adjoint modes, and the output is the state.
    B, C: (n, inputs) and (outputs, n), or (n,) for one. There should be few. Without C the output is the state.
    step: the time that one call advances by.
    weights: (n,) positive numbers, such as cell sizes.
    coords: (n, dimensions), a position for each state.
    comm: the functions take and return this rank's states, and B, C and `weights` hold those too.
        With no `comm` each process is on its own.

    >>> import numpy as np, lrbal
    >>> decay = np.exp(-0.02 * np.array([1.0, 2.0]))
    >>> stepper = lrbal.Stepper(lambda x: decay * x, lambda y: decay * y, B=[1, 1], C=[1, 1], step=0.02)
    >>> lrbal.balance(stepper, rank=2).hsv.round(3)
    array([0.731, 0.019])
    """

    def __init__(
        self,
        advance: Callable[[Array], Array],
        adjoint: Callable[[Array], Array] | None,
        B: Matrix,
        C: "Matrix | None" = None,
        *,
        step: float,
        weights: ArrayLike | None = None,
        coords: ArrayLike | None = None,
        comm: MpiComm | None = None,
    ) -> None:
        ranks = Comm() if comm is None else as_comm(comm)
        with ranks.together():
            step = require_positive("step", step)
            shape = np.shape(B)
            states = Layout.of(shape[0] if shape else 0, ranks)
            geometry = Geometry.of(states, weights, coords)
            M = geometry.weights or Diagonal(states, np.ones(states.local))
            if not isinstance(M, Diagonal) or ranks.any(not M.row_sums().all()):
                raise InputError("a Stepper takes its weights as a vector of positive numbers.")
            if C is not None and adjoint is None:
                raise InputError("C needs the adjoint stepper; give that, or leave C out.")
            inputs = convert.port("B", B, states, transposed=False).dense()
            outputs = None if C is None else convert.port("C", C, states, True).dense() / M.row_sums()[:, None]

            def apply(X: Array, backwards: bool) -> Array:
                name, call = ("adjoint", adjoint or advance) if backwards else ("advance", advance)
                return np.column_stack([convert.guarded(name, call, ranks, x.shape, x) for x in X.T])

            given = (inputs, outputs, apply(inputs[:, :1], False))
            is_complex = ranks.any(any(X is not None and np.iscomplexobj(X) for X in given))
        one_step = Function(apply, states, states, is_complex)
        super().__init__(Stepping(one_step, adjoint is not None, inputs, outputs, step, geometry))

    @property
    def step(self) -> float:
        """The time that one call advances by."""
        return self._record.step


def balance_stepper(stepper: Stepping, order: Order, settings: Settings) -> ReducedPlant:
    """Collective."""
    if settings.checkpoint is not None or settings.step:
        raise InputError("a Stepper has its own step, and no checkpoints; for long runs, save Snapshots to files.")
    simulation = _Simulation(stepper, settings)
    while True:
        try:
            return simulation.balance(order)
        except _Grew:
            continue


class _Grew(Exception):
    """Unstable modes were found and projected out, so the runs must start again."""


class _Simulation:
    def __init__(self, stepper: Stepping, settings: Settings) -> None:
        self.stepper, self.settings, self.geometry = stepper, settings, stepper.geometry
        self.states, self.comm = self.geometry.states, stepper.states.comm
        self.memory = settings.budget(self.comm)
        self.modes = Pair(stepper.inputs[:, :0], stepper.inputs[:, :0])  # unstable, with W* M V = I

    def balance(self, order: Order) -> ReducedPlant:
        stepper = self.stepper
        direct, starts = self._runs(stepper.inputs, False), stepper.outputs
        if starts is None and stepper.has_adjoint:
            count = self.settings.output_modes
            starts = pod(self._stream(direct, []), count, None if count else OUTPUT_ENERGY)[0]
        stream = self._stream(direct, [] if starts is None else self._runs(starts, True))
        return balance_responses(stream, order, self._unstable(), projected=stepper.outputs is None)

    def _stream(self, direct: list[Run], adjoint: list[Run]) -> Stream:
        step = self.stepper.step
        times = step * np.arange(max(run.count for run in direct + adjoint))
        responses = Responses(Pair(direct, adjoint), times, step, None, self.geometry)
        return Stream(responses, self.memory / 2, Checkpoint(None, self.comm))

    def _inner(self, X: Array, Y: Array) -> Array:
        return tall.inner(X, self.geometry.weigh(Y), self.comm)

    def _project(self, X: Array, adjoint: bool) -> Array:
        return (
            X - self.modes[adjoint] @ self._inner(self.modes.opposite(adjoint), X) if self.modes.direct.shape[1] else X
        )

    def _advance(self, X: Array, adjoint: bool, steps: int = 1) -> Array:
        for _ in range(steps):
            X = self._project(self.stepper.advance(X, adjoint), adjoint)
        return X

    def _runs(self, start: Array, adjoint: bool) -> list[Run]:
        name, horizon = "adjoint" if adjoint else "direct", self.settings.horizon
        last = max(round(horizon / self.stepper.step), _FEWEST_STEPS) if horizon else self.settings.max_steps
        history = [self._project(start.astype(complex) if self.stepper.advance.is_complex else start, adjoint)]
        size = first = peak = tall.norm(history[0], self.comm)
        while (size > DECAYED * first or len(history) <= _FEWEST_STEPS) and len(history) <= last:
            history.append(self._advance(history[-1], adjoint))
            size = tall.norm(history[-1], self.comm)
            held = 2 * len(history) * self.states.size * start.shape[1] * history[-1].itemsize
            if held > self.memory:
                raise InputError(
                    f"the {name} responses have filled {gigabytes(held)}, the memory budget, before decaying. "
                    "Take a longer step, raise `memory`, or save Snapshots to files."
                )
            if size > _SUSPECT_GROWTH * peak:
                self._look_for_unstable(len(history))
                peak = size
            left = size / max(first, 1e-300)
            done = share_of_digits(1 / DECAYED, left / DECAYED)
            progress(f"{name} responses", done, f"step {len(history)}, state {left:.0e} of the first")
        if size > DECAYED * first:
            self._look_for_unstable(len(history))
            if not horizon:
                raise ConvergenceError(f"the {name} responses have not decayed in {last} steps; raise `max_steps`.")
        return [
            ArrayRun(f"{name} response {j}", np.array([X[:, j] for X in history]), self.states.size)
            for j in range(start.shape[1])
        ]

    def _look_for_unstable(self, simulated: int) -> None:
        """Arnoldi on many steps at once, which spreads the eigenvalues that one step leaves crowded."""
        steps, backend = max(simulated // _ARNOLDI_STRIDES, 1), usual_backend(self.comm)

        start = self._project(self.states.random(1, seed=23), False)
        values, V = dominant_eigenpairs(
            lambda X: self._advance(X, False, steps), start, _EIGENVALUES, self.states, backend
        )
        V = V[:, abs(values) > _GROWING]
        V = tall.orthonormal(
            V if self.stepper.advance.is_complex else np.hstack([V.real, V.imag]), self.comm, _INDEPENDENT
        )
        if not V.shape[1]:
            return
        if not self.stepper.has_adjoint:
            raise InputError("the system is unstable, and projecting that out needs the adjoint stepper; give it.")
        # Power iteration from V finds the matching left subspace, even if V holds only the fastest modes.
        W = V
        for _ in range(_POWER_STEPS):
            W, before = tall.orthonormal(self._advance(W, True, steps), self.comm, 0), W
            if tall.norm(W - before @ tall.inner(before, W, self.comm), self.comm) < _POWER_TOLERANCE:
                break
        else:
            raise ConvergenceError(
                "the unstable modes of the adjoint stepper did not converge; check that it is the adjoint."
            )
        V, W = np.hstack([self.modes.direct, V]), np.hstack([self.modes.adjoint, W])
        self.modes = Pair(V, tall.biorthogonal(W, self.geometry.weigh(V), self.comm))
        raise _Grew

    def _unstable(self) -> GrowingModes | None:
        (V, W), stepper = self.modes, self.stepper
        if not V.shape[1]:
            return None
        A = la.logm(self._inner(W, stepper.advance(V))) / stepper.step
        if np.iscomplexobj(A) and not np.iscomplexobj(V):
            raise InputError(
                "a mode changes sign as it grows, so the time stepper itself is unstable; shorten its step."
            )
        B = self._inner(W, stepper.inputs)
        C = tall.hermitian_root(self._inner(V, V)) if stepper.outputs is None else self._inner(V, stepper.outputs)
        grams = Pair(B, C).map(lambda M: M @ M.conj().T + 1e-100 * np.eye(len(A)))
        (right, left), scales = self.comm.decide(lambda: mirrored_balancing(A, np.eye(len(A)), grams))
        left_h = left.conj().T
        return GrowingModes(Pair(V @ right, W @ left), left_h @ A @ right, Pair(left_h @ B, right.conj().T @ C), scales)
