"""Low-rank factors of both gramians by ADI, until the Hankel singular values are accurate."""

from functools import partial

import numpy as np
import scipy.linalg as la

from lrbal._base import Array, ConvergenceError
from lrbal._gramians.adi import FoundUnstable, Iteration, Track, probe
from lrbal._gramians.dense import hammarling
from lrbal._gramians.dynamics import Dynamics
from lrbal._gramians.hankel import Gramians, Order
from lrbal._parallel import tall
from lrbal._storage.archive import Rows
from lrbal._storage.checkpoint import Checkpoint, State

# For the residual factors. A sweep over a known spectrum shrinks every mode alike, and needs less.
_FIRST_GOAL, _FIRST_SWEEP = 1e-6, 5e-5
_ACCURACY = 2e-7  # of the HSVs that are kept, and of all above 1e-4 of the largest


def low_rank_gramians(
    dynamics: Dynamics, order: Order, max_steps: int, checkpoint: Checkpoint, memory: float
) -> Gramians:
    """Also splits off the unstable modes of `dynamics`. Collective."""
    run = _Run(dynamics, max_steps, memory)
    run.resume(checkpoint)
    while True:
        try:
            return run.converge(order, checkpoint)
        except FoundUnstable:
            run.iteration.close()
            run = _Run(dynamics, max_steps, memory)


class _Run:
    def __init__(self, dynamics: Dynamics, max_steps: int, memory: float) -> None:
        self.dynamics, self.iteration = dynamics, Iteration(dynamics, max_steps)
        layout, comm = dynamics.layout, dynamics.comm
        # Compression costs more than it saves until the factors fill most of the budget.
        fit = 0.4 * memory / (comm.size * np.diff(layout.offsets).max() * dynamics.dtype.itemsize)
        self.factors = [tall.Columns(layout.local, dynamics.dtype, int(np.clip(fit, 128, 640))) for _ in "ZL"]
        self.tracks = []
        for adjoint in (False, True):
            given = dynamics.sources[adjoint].columns(layout)
            R = dynamics.admit(given, adjoint)
            values, V = tall.svd(R, comm)
            R = R @ V[:, values > 1e-14 * values.max(initial=0)]  # zero and repeated columns cost nothing
            sink = partial(self.factors[adjoint].append_compressing, comm=comm)
            self.tracks.append(
                Track(R, adjoint, (_FIRST_SWEEP if dynamics.interval else _FIRST_GOAL) * la.norm(values), sink)
            )
        if not dynamics.certified:
            self.tracks.append(probe(dynamics))

    def converge(self, order: Order, checkpoint: Checkpoint) -> Gramians:
        dynamics = self.dynamics
        for _ in range(8):
            self.iteration.run(self.tracks, "ADI", lambda: checkpoint.offer("adi", self._state))
            self.iteration.close()  # makes room for the modes
            gramians = Gramians.of(self.factors[0].array, self.factors[1].array, dynamics.pencil.E)
            excess = self._excess(gramians, order.stable(gramians.hsv, len(dynamics.eigenvalues)))
            if max(excess) <= 1:
                checkpoint.save("adi", *self._state())
                dynamics.certified, gramians.history = True, self.iteration.history
                return gramians
            for track, ratio in zip(self.tracks, excess):
                if ratio > 1:  # errors go as the square of the residual factor
                    track.goal = track.size * np.clip(0.3 / np.sqrt(ratio), 1e-3, 0.2)
        raise ConvergenceError(
            "ADI made its residuals small, but the Hankel singular values did not settle. Lower --rank, or "
            "scale the states and equations to similar sizes."
        )

    def _excess(self, gramians: Gramians, kept: int) -> list[float]:
        """For each gramian, the largest estimated error of a watched HSV over what is allowed.

        A gramian's error solves the Lyapunov equation whose constant term is the residual. In balanced
        coordinates that equation is small, and half its diagonal is the error of each HSV.
        """
        dynamics, comm, hsv = self.dynamics, self.dynamics.comm, gramians.hsv
        if not len(hsv):
            return [0.0, 0.0]
        watched = min(max(kept, int(np.sum(hsv > 1e-4 * hsv[0]))), len(hsv))
        count = min(watched + 10, len(hsv))
        direct, adjoint = gramians.modes(count, False), gramians.modes(count, True)
        A, E = (tall.inner(adjoint, M(direct), comm) for M in (dynamics.A, dynamics.E))
        B, C = (tall.inner(modes, track.residual, comm) for modes, track in zip((adjoint, direct), self.tracks))
        allowed = _ACCURACY * np.maximum(hsv[:watched], 1e-6 * hsv[0])

        def excess(A: Array, E: Array, R: Array) -> float:
            T, Q = la.schur(np.linalg.solve(E, A), output="complex")
            T -= 2 * np.diag(np.maximum(np.diag(T).real, 0))  # inexact last modes may be unstable
            error = Q @ hammarling(T, Q.conj().T @ np.linalg.solve(E, R))
            return float(np.max(tall.row_squares(error)[:watched] / 2 / allowed))

        return comm.decide(lambda: [excess(A, E, B), excess(A.conj().T, E.conj().T, C)])

    def _state(self) -> State:
        layout = self.dynamics.layout
        arrays = {name: Rows(factor.array, layout) for name, factor in zip("ZL", self.factors)}
        arrays |= {f"residual{k}": Rows(track.residual, layout) for k, track in enumerate(self.tracks)}
        facts = {"goals": [track.goal for track in self.tracks], "history": self.iteration.history}
        return facts, arrays | self.dynamics.saved()

    def resume(self, checkpoint: Checkpoint) -> None:
        layout = self.dynamics.layout
        with checkpoint.resume("adi") as stored:
            if stored:
                self.dynamics.restore(stored)
                self.iteration.history = stored.facts["history"]
                for name, factor in zip("ZL", self.factors):
                    factor.append(stored.rows(name, layout))
                for k, (track, goal) in enumerate(zip(self.tracks, stored.facts["goals"])):
                    track.residual, track.goal = stored.rows(f"residual{k}", layout), goal
                if len(stored.facts["goals"]) < len(self.tracks):
                    self.tracks[2] = probe(self.dynamics)
