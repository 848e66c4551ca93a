"""A balancing and its reduced model from impulse responses alone."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from lrbal._balancing.result import Balancing, Candidates, Side
from lrbal._balancing.square_root import phases_of
from lrbal._base import Array
from lrbal._gramians.empirical import hankel_svd
from lrbal._gramians.hankel import Order
from lrbal._gramians.responses import Responses, Stream
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout

# Modes beyond the rank make up "the whole computed gramian", which exchange and the evidence use.
_SPARE_MODES = 8


@dataclass
class Unstable:
    """Modes that were projected out of the responses, balanced. Pairs are (direct, adjoint)."""

    modes: tuple[Array, Array]
    A: Array
    coefficients: tuple[Array, Array]  # of the start vectors: B, and C*
    scales: Array


def balance_responses(
    stream: Stream, order: Order, unstable: Unstable | None = None, projected: bool = False
) -> Balancing:
    """`projected` says that the adjoint runs stand for the whole state as the output. Collective."""
    data, comm, states = stream.responses, stream.comm, stream.states
    known = 0 if unstable is None else len(unstable.A)
    U, hsv, V = hankel_svd(stream, lambda hsv: order.stable(hsv, known, False))
    count = order.kept(hsv, known, False)
    width, sides = min(count + _SPARE_MODES, len(hsv)), 2 if data.runs[1] else 1
    vectors = [np.array(X[:, :width], stream.dtype) for X in (V, U)[:sides]]
    roots = [np.tile(np.sqrt(data.quadrature(side == 1)), len(data.runs[side]))[:, None] for side in range(sides)]
    factors = stream.combine("modes", [w * X for w, X in zip(roots, vectors)], dict(zip("VU", vectors)))

    scales = hsv[:count]
    modes = [factor[:, :count] / np.sqrt(scales) for factor in factors]
    phases = phases_of(modes[0], states)
    modes = [X * phases for X in modes]
    if sides == 2:  # an inexact adjoint leaves Φ* M Ψ a little off the identity
        overlap = tall.inner(modes[1], data.geometry.weigh(modes[0]), comm)
        modes[1] = modes[1] @ comm.decide(lambda: np.linalg.inv(overlap).conj().T)
    # Each snapshot in balanced coordinates: run × time × mode.
    series = [
        (X[:, :count] * phases * np.sqrt(scales) / w).conj().reshape(len(runs), runs[0].count, count)
        for X, w, runs in zip(vectors, roots, data.runs)
    ]
    A, starts = comm.decide(lambda: _state_matrix(data, series[0])), [a[:, 0].T for a in series]
    eigenvalues = np.empty(0, complex)
    if unstable is not None:
        eigenvalues = np.array(sorted(np.linalg.eigvals(unstable.A), key=lambda z: (-z.real, -z.imag)), complex)
        A = np.block([[unstable.A, np.zeros((known, count))], [np.zeros((count, known)), A]])
        scales = np.r_[unstable.scales, scales]
        modes = [np.hstack(pair) for pair in zip(unstable.modes, modes)]
        factors = [np.hstack([X * np.sqrt(unstable.scales), Z]) for X, Z in zip(unstable.modes, factors)]
        starts = [np.vstack([a, b]) if a.shape[1] == b.shape[1] else a for a, b in zip(unstable.coefficients, starts)]

    def side(adjoint: int) -> Side:
        """Sensors and the outputs, or actuators and the inputs."""
        everywhere = (
            None if adjoint >= sides else Candidates(states, modes[adjoint], factors[adjoint], data.geometry.coords)
        )
        if everywhere and not adjoint and (sides == 1 or projected):
            return Side(modes[0], states, modes[0], states, {"io": everywhere, "states": everywhere})
        port = starts[1 - adjoint].conj().T
        layout = Layout.even(len(port), comm)
        if everywhere:
            return Side(modes[adjoint], states, port[layout.mine], layout, {"io": everywhere, "states": everywhere})
        # Without adjoint runs only the inputs that were run can be judged.
        factor = (V[:: data.count(False), :width] * hsv[:width] / roots[0][0])[layout.mine]
        inputs = Candidates(layout, port[layout.mine], factor)
        return Side(modes[0][:, :0], states, inputs.modes, layout, {"io": inputs, "states": inputs})

    backend = "petsc" if comm.size > 1 else "scipy"
    return Balancing(hsv, eigenvalues, None, "snapshots", backend, A, None, data.dt, scales, (side(0), side(1)))


def _state_matrix(data: Responses, series: Array) -> Array:
    """The least-squares fit of a' = A a, or of a[k+1] = A a[k], to the balanced coordinates."""
    rank = series.shape[2]
    if not rank:
        return np.zeros((0, 0))
    if data.dt:
        return np.linalg.lstsq(series[:, :-1].reshape(-1, rank), series[:, 1:].reshape(-1, rank), rcond=None)[0].T
    times = data.times[: series.shape[1]]
    slopes = make_interp_spline(times, series, k=min(5, len(times) - 1), axis=1).derivative()(times)

    def moment(X: Array, Y: Array, weights: Array) -> Array:
        return (X * weights[:, None]).reshape(-1, rank).T @ Y.reshape(-1, rank).conj()

    weights, ends = data.quadrature(False), series[:, [0, -1]]
    drift = moment(slopes, series, weights)
    # Integration by parts gives the Hermitian part exactly, and that keeps the model stable.
    drift = (drift - drift.conj().T + moment(ends, ends, np.array([-1, 1]))) / 2
    return np.linalg.solve(moment(series, series, weights).T, drift.T).T
