"""The closed-loop problem for a full system, and its reduction to a small plant."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbal._backends import convert
from lrbal._backends.operators import Dense, Operator
from lrbal._balancing import methods
from lrbal._balancing.square_root import balanced_modes, feedthrough, port_coords
from lrbal._base import Array, InputError, as_numbers, require_positive
from lrbal._control.kernels import Gaussians
from lrbal._control.lqg import Plant
from lrbal._gramians import dense
from lrbal._gramians.adi import Iteration, Track
from lrbal._gramians.dynamics import Dynamics, Source
from lrbal._gramians.hankel import Order
from lrbal._parallel import tall
from lrbal._storage.checkpoint import Checkpoint

_DENSE_STATES = 200
_MODE_ACCURACY = 1e-2  # a design needs the span of the modes, and not each of them
# High-gain feedback needs the paths through its own sensors and actuators more accurately than the rest.
_EMPHASIS = 30.0


@dataclass(frozen=True, eq=False)
class LQG:
    """The cost x* Q x + u* R u, under disturbances of covariance W and sensor noise of covariance V.

    Q, W: a matrix, its diagonal, or a number that multiplies C* C and B B*. For a system without C or B,
        those are the norm of the state and white noise in it.
    R, V: a number, or one for each candidate.
    What is left out is a built-in model's own value, or else 1.
    """

    Q: Any = None
    R: Any = None
    W: Any = None
    V: Any = None


@dataclass(frozen=True)
class Reduction:
    plant: Plant
    modes: Sequence[Array]  # Ψ and Φ
    exact: bool  # whether nothing was left out


class Problem:
    """Pairs are (sensors, actuators), and `sources` is (W, Q). Every method is collective."""

    def __init__(
        self, dynamics: Dynamics, lqg: LQG, candidates: str, settings: methods.Settings, checkpoint: Checkpoint
    ) -> None:
        system, self.checkpoint = dynamics.system, checkpoint
        self.dynamics, self.settings, self.comm = dynamics, settings, dynamics.comm
        if settings.method == "snapshots":
            raise InputError("closed-loop design needs the model itself; leave out --method snapshots.")
        self.dense = settings.method == "dense" or (settings.method == "auto" and system.n <= _DENSE_STATES)
        self.method = "dense"

        def given(name: str) -> Any:
            values = (getattr(lqg, name), getattr(system._lqg, name, None), 1.0)
            return next(value for value in values if value is not None)

        self.kernels: Gaussians | None = system._kernels if candidates == "io" else None
        own = [system._ports[1 - side] if candidates == "io" else None for side in (0, 1)]
        self._own_ports = all(own)
        self.ports: list[Operator] = [
            own[side] or (self.kernels.everywhere(side == 0) if self.kernels else dynamics.points[1 - side])
            for side in (0, 1)
        ]
        self.coords = [port_coords(dynamics, side == 0) if own[side] else system.coords for side in (0, 1)]
        self.labels = [None if own[side] else system._labels for side in (0, 1)]
        self.prices = [self._price(name, given(name), port) for name, port in zip("VR", self.ports)]
        # Candidates that sample a continuum count by their cells, or finer grids would get stronger control.
        weights = system._geometry.weights
        cells = None if weights is None else abs(weights(np.ones((dynamics.layout.local, 1)))[:, 0])
        self.shares = [1.0 if own[side] or cells is None else cells for side in (0, 1)]
        self.sources = [self._source(name, given(name), source) for name, source in zip("WQ", dynamics.sources)]

    def columns(self, side: int, indices: Array) -> Array:
        """C* or B of the given candidates."""
        if self.kernels is not None:
            return self.kernels.columns(self.dynamics.layout.fetch(self.kernels.coords, indices), side == 0)
        return self.ports[side].take(indices)

    def feedthrough(self) -> Array | None:
        """D between all candidates, if those are the system's own inputs and outputs."""
        return feedthrough(self.dynamics) if self._own_ports else None

    def reduce(self, rank: int, chosen: Sequence[Array] = ()) -> Reduction:
        """Balanced truncation from the disturbances to the cost, and to and from `chosen` (C*, B) if given."""
        dynamics, E = self.dynamics, self.dynamics.pencil.E
        if self.dense:
            modes: Sequence[Array] = dense.state_space(dynamics, E)
            exact = True
        else:
            sources = [_joined(source, extra, dynamics) for source, extra in zip(self.sources, chosen[::-1])]
            dynamics.sources = tuple(sources or self.sources)  # type: ignore[assignment]
            self.method = self.settings.method
            if self.method == "auto":
                self.method = "adi" if all(source.narrow for source in dynamics.sources) else "matrix-free"
            order = Order(rank, at_least_unstable=True, at_most_all=True)
            found = methods.gramians(dynamics, order, self.method, self.settings, self._checkpoint(), _MODE_ACCURACY)
            count = order.kept(found.hsv, len(dynamics.eigenvalues))
            count = min(count, int(np.sum(found.hsv > 1e-11 * found.hsv.max(initial=0))))
            modes = balanced_modes(dynamics, found, count)[0]
            exact = modes[0].shape[1] < rank or modes[0].shape[1] == dynamics.algebraic.finite
        A = tall.inner(modes[1], dynamics.pencil.A(modes[0]), self.comm).astype(dynamics.dtype)
        W, Q = (tall.inner(X, source.gram(X), self.comm) for X, source in zip(modes[::-1], self.sources))
        return Reduction(Plant(A, W, Q, dynamics.system.dt, len(dynamics.eigenvalues)), modes, exact)

    def discarded(self, reduction: Reduction, scale: float) -> float:
        """What disturbances outside the kept modes add to H2². Feedback hardly changes it.

        It is the energy of their impulse responses: exact for few disturbances, and else the mean over
        random ones (Hutchinson 1989), until its standard error is small beside `scale` plus itself.
        """
        if reduction.exact:
            return 0.0
        side = self.sources[1].narrow and not self.sources[0].narrow
        source, layout = self.sources[side], self.dynamics.layout
        if source.narrow:
            return float(self._energies(reduction, source.columns(layout), side, None, 1e-4).sum())
        samples = np.empty(0)
        for batch in range(16):
            noise = (layout if source.root is None else source.root.columns).random(24, 24 + batch, self.dynamics.dtype)
            # Without a root of W, E[noise* X W noise] is the same trace.
            start, partner = (noise, source.gram(noise)) if source.root is None else (source.root(noise), None)
            samples = np.r_[samples, self._energies(reduction, start, side, partner, 0.2 / np.sqrt(layout.size))]
            if samples.std() / np.sqrt(len(samples) - 1) < 6e-3 * (scale + samples.mean()):
                break
        return max(float(samples.mean()), 0.0)

    def _energies(self, reduction: Reduction, start: Array, adjoint: bool, partner: Array | None, goal: float) -> Array:
        dynamics, comm, count = self.dynamics, self.comm, start.shape[1]
        R = start if partner is None else np.hstack([start, partner])
        R = R - dynamics.pencil.E(reduction.modes[adjoint] @ tall.inner(reduction.modes[not adjoint], R, comm), adjoint)
        energies = np.zeros(count)

        def add(block: Array) -> None:
            image = self.sources[not adjoint].gram(block[:, -count:])
            energies[:] += np.einsum("ij,ij->j", block[:, :count].conj(), image).real

        R = dynamics.admit(R, adjoint)
        iteration = Iteration(dynamics, self.settings.max_steps)
        iteration.run([Track(R, adjoint, goal * tall.norm(R, comm), add)], "discarded modes")
        iteration.close()
        return comm.sum(energies)

    def _checkpoint(self) -> Checkpoint:
        """Each reduction is saved under a name of its own."""
        if self.checkpoint.folder is None:
            return self.checkpoint
        noise = self.dynamics.layout.random(1, seed=41)
        sizes = (tall.norm(source.gram(noise), self.comm) for source in self.dynamics.sources)
        return self.checkpoint.named("-".join(f"{size:.9e}" for size in sizes))

    def _source(self, name: str, value: Any, default: Source) -> Source:
        if not isinstance(value, numbers.Real):
            M = convert.weight(name, value, self.dynamics.layout)
            if M.is_complex and self.dynamics.dtype.kind == "f":
                raise InputError(f"{name} is complex, but the system is real; give its real part.")
            return Source.square(M)
        return default.scaled(require_positive(name, value))

    def _price(self, name: str, value: Any, port: Operator) -> Array:
        values = as_numbers(name, value)
        if values.ndim == 2 and values.shape[0] == values.shape[1] and np.array_equal(values, np.diag(np.diag(values))):
            values = np.diag(values)
        if (
            np.iscomplexobj(values)
            or values.size != max(values.shape, default=1)
            or not np.all((values > 0) & (values < np.inf))
        ):
            raise InputError(f"{name} must be a positive number, or one for each candidate; it has no cross terms.")
        if values.size == 1:
            return np.full(port.columns.local, values.item())
        return port.columns.take(values.ravel(), name, "candidate")


def _joined(source: Source, extra: Array, dynamics: Dynamics) -> Source:
    """The source with further columns, which are scaled to matter as much as it does."""
    comm, layout = dynamics.comm, dynamics.layout
    strength = layout.random(2, seed=40)
    for _ in range(2):
        strength = source.gram(strength / max(tall.norm(strength, comm), 1e-300))
    extra = extra * (
        _EMPHASIS * np.sqrt(tall.norm(strength, comm)) / np.maximum(tall.column_norms(extra, comm), 1e-300)
    )
    if source.narrow:
        return Source.of(Dense(np.hstack([source.columns(layout), extra]), layout))
    return Source(lambda X: source.gram(X) + extra @ tall.inner(extra, X, comm))
