"""Balancing a system that is known only through its time stepper."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from lrbal._backends import convert
from lrbal._backends.operators import Diagonal, Function
from lrbal._backends.pencil import dominant_eigenpairs
from lrbal._balancing.from_data import Unstable, balance_responses
from lrbal._balancing.methods import Settings
from lrbal._balancing.result import Balancing
from lrbal._balancing.square_root import mirrored_balancing
from lrbal._base import Array, ConvergenceError, InputError, gigabytes, log, require_positive
from lrbal._gramians.empirical import pod
from lrbal._gramians.hankel import Order
from lrbal._gramians.impulse import DECAYED, OUTPUT_ENERGY
from lrbal._gramians.responses import ArrayRun, Responses, Run, Stream
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.layout import Layout
from lrbal._storage.checkpoint import Checkpoint
from lrbal._system import Geometry


class Stepper:
    """x' = A x + B u, y = C x, where `advance(x)` returns the state one `step` later.

    adjoint: does the same for the adjoint in the inner product x* M y, with M the vector `weights`.
        Without it there are no adjoint modes, and the output is the state.
    B, C: few inputs and outputs. Without C the output is the state, by output projection.
    comm: the functions take and return this rank's states, and B, C and `weights` hold those too.
        With no `comm` each process is on its own.
    """

    def __init__(
        self,
        advance: Callable[[Array], Array],
        adjoint: Callable[[Array], Array] | None,
        B: Any,
        C: Any = None,
        *,
        step: float,
        weights: Any = None,
        coords: Any = None,
        comm: Any = None,
    ) -> None:
        self._comm = comm = as_comm(comm) if comm is not None else Comm()
        with comm.together():
            self.step = require_positive("step", step)
            states = Layout.of((np.shape(B) or (0,))[0], comm)
            self._geometry = Geometry.of(states, weights, coords)
            M = self._geometry.weights or Diagonal(states, np.ones(states.local))
            if not isinstance(M, Diagonal) or comm.any(not M.row_sums().all()):
                raise InputError("a Stepper takes its weights as a vector of positive numbers.")
            if C is not None and adjoint is None:
                raise InputError("C needs the adjoint stepper; give that, or leave C out.")
            self._B = convert.port("B", B, states, transposed=False).dense()
            self._C = None if C is None else convert.port("C", C, states, True).dense() / M.row_sums()[:, None]
            self._has_adjoint = adjoint is not None

            def apply(X: Array, backwards: bool) -> Array:
                name, call = ("adjoint", adjoint or advance) if backwards else ("advance", advance)
                return np.column_stack([convert.guarded(name, call, comm, x.shape, x) for x in X.T])

            given: Any = (self._B, self._C, apply(self._B[:, :1], False))
            self._map = Function(apply, states, states, comm.any(any(map(np.iscomplexobj, given))))


def balance_stepper(stepper: Stepper, order: Order, settings: Settings) -> Balancing:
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
    def __init__(self, stepper: Stepper, settings: Settings) -> None:
        self.stepper, self.settings, self.geometry = stepper, settings, stepper._geometry
        self.states, self.comm = self.geometry.states, stepper._comm
        self.memory = settings.budget(self.comm)
        self.modes = (stepper._B[:, :0], stepper._B[:, :0])  # unstable, with W* M V = I

    def balance(self, order: Order) -> Balancing:
        stepper = self.stepper
        direct, starts = self._runs(stepper._B, False), stepper._C
        if starts is None and stepper._has_adjoint:
            count = self.settings.output_modes
            starts = pod(self._stream(direct, []), count, None if count else OUTPUT_ENERGY)[0]
        stream = self._stream(direct, [] if starts is None else self._runs(starts, True))
        return balance_responses(stream, order, self._unstable(), projected=stepper._C is None)

    def _stream(self, direct: list[Run], adjoint: list[Run]) -> Stream:
        step = self.stepper.step
        times = step * np.arange(max(run.count for run in direct + adjoint))
        responses = Responses((direct, adjoint), times, step, None, self.geometry)
        return Stream(responses, self.memory / 2, Checkpoint(None, self.comm))

    def _inner(self, X: Array, Y: Array) -> Array:
        return tall.inner(X, self.geometry.weigh(Y), self.comm)

    def _project(self, X: Array, adjoint: bool) -> Array:
        return X - self.modes[adjoint] @ self._inner(self.modes[not adjoint], X) if self.modes[0].shape[1] else X

    def _advance(self, X: Array, adjoint: bool, steps: int = 1) -> Array:
        for _ in range(steps):
            X = self._project(self.stepper._map(X, adjoint), adjoint)
        return X

    def _runs(self, start: Array, adjoint: bool) -> list[Run]:
        name, horizon = "adjoint" if adjoint else "direct", self.settings.horizon
        last = max(round(horizon / self.stepper.step), 4) if horizon else self.settings.max_steps
        history = [self._project(start.astype(complex) if self.stepper._map.is_complex else start, adjoint)]
        size = first = peak = tall.norm(history[0], self.comm)
        while (size > DECAYED * first or len(history) < 5) and len(history) <= last:
            history.append(self._advance(history[-1], adjoint))
            size = tall.norm(history[-1], self.comm)
            if (held := 2 * len(history) * self.states.size * start.shape[1] * history[-1].itemsize) > self.memory:
                raise InputError(
                    f"the {name} responses have filled {gigabytes(held)}, the memory budget, before decaying. "
                    "Take a longer step, raise `memory`, or save Snapshots to files."
                )
            if size > 1e6 * peak:  # beyond most transient growth
                self._look_for_unstable(len(history))
                peak = size
            log.info("%s responses: step %d, state %.0e of the first", name, len(history), size / max(first, 1e-300))
        if size > DECAYED * first:
            self._look_for_unstable(len(history))
            if not horizon:
                raise ConvergenceError(f"the {name} responses have not decayed in {last} steps; raise max_steps.")
        return [
            ArrayRun(f"{name} response {j}", np.array([X[:, j] for X in history]), self.states.size)
            for j in range(start.shape[1])
        ]

    def _look_for_unstable(self, simulated: int) -> None:
        """Arnoldi on many steps at once, which spreads the eigenvalues that one step leaves crowded."""
        steps, backend = max(simulated // 20, 1), "petsc" if self.comm.size > 1 else "scipy"

        start = self._project(self.states.random(1, seed=23), False)
        values, V = dominant_eigenpairs(lambda X: self._advance(X, False, steps), start, 4, self.states, backend)
        V = V[:, abs(values) > 1 + 1e-8]
        V = tall.orthonormal(V if self.stepper._map.is_complex else np.hstack([V.real, V.imag]), self.comm, 1e-6)
        if not V.shape[1]:
            return
        if not self.stepper._has_adjoint:
            raise InputError("the system is unstable, and projecting that out needs the adjoint stepper; give it.")
        # Power iteration from V finds the matching left subspace, even if V holds only the fastest modes.
        W = V
        for _ in range(2000):
            W, before = tall.orthonormal(self._advance(W, True, steps), self.comm, 0), W
            if tall.norm(W - before @ tall.inner(before, W, self.comm), self.comm) < 1e-11:
                break
        else:
            raise ConvergenceError(
                "the unstable modes of the adjoint stepper did not converge; check that it is the adjoint."
            )
        V, W = np.hstack([self.modes[0], V]), np.hstack([self.modes[1], W])
        overlap = self._inner(W, V)
        self.modes = (V, W @ self.comm.decide(lambda: np.linalg.inv(overlap).conj().T))
        raise _Grew

    def _unstable(self) -> Unstable | None:
        (V, W), stepper = self.modes, self.stepper
        if not V.shape[1]:
            return None
        A = la.logm(self._inner(W, stepper._map(V))) / stepper.step
        if np.iscomplexobj(A) and not np.iscomplexobj(V):
            raise InputError(
                "a mode changes sign as it grows, so the time stepper itself is unstable; shorten its step."
            )
        B = self._inner(W, stepper._B)
        C = tall.hermitian_root(self._inner(V, V)) if stepper._C is None else self._inner(V, stepper._C)
        grams = [M @ M.conj().T + 1e-100 * np.eye(len(A)) for M in (B, C)]
        right, left, scales = self.comm.decide(lambda: mirrored_balancing(A, np.eye(len(A)), grams))
        left_h = left.conj().T
        return Unstable((V @ right, W @ left), left_h @ A @ right, (left_h @ B, right.conj().T @ C), scales)
