"""A balancing and its reduced model from impulse responses alone."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from lrbal._backends.pencil import usual_backend
from lrbal._balancing import candidates
from lrbal._balancing.candidates import Readings
from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.reduced_plant import Covariance, Origin, Port, ReducedPlant, Side, SmallModel
from lrbal._balancing.square_root import phases_of
from lrbal._base import Array
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._settings import Order
from lrbal._snapshots.data_gramian import discarded_mixtures, energies, output_of, whole_gramian
from lrbal._snapshots.hankel import hankel_svd
from lrbal._snapshots.responses import Responses
from lrbal._snapshots.stream import Stream

# Modes beyond the rank make up "the whole computed gramian", which exchange and the evidence use.
SPARE_MODES = 8
_SPLINE_DEGREE = 5  # its slopes are then as accurate as the quadrature


@dataclass(frozen=True)
class GrowingModes:
    """Unstable modes that were projected out of the responses, balanced."""

    modes: Pair[Array]
    A: Array
    starts: Pair[Array]  # the start vectors in these modes: B, and C*
    scales: Array


@dataclass(frozen=True)
class _Found:
    """For a side that has runs."""

    modes: Array
    factor: Array
    starts: Array  # the runs' start vectors in the modes: the reduced B, or C*

    def after(self, growing: GrowingModes, adjoint: bool) -> "_Found":
        modes, starts = growing.modes[adjoint], growing.starts[adjoint]
        if starts.shape[1] == self.starts.shape[1]:
            starts = np.vstack([starts, self.starts])
        factor = np.hstack([modes * np.sqrt(growing.scales), self.factor])
        return _Found(np.hstack([modes, self.modes]), factor, starts)


def balance_responses(
    stream: Stream, order: Order, growing: GrowingModes | None = None, projected: bool = False
) -> ReducedPlant:
    """`projected` says that the adjoint runs stand for the whole state as the output. Collective."""
    data, comm, states = stream.responses, stream.comm, stream.states
    known = 0 if growing is None else len(growing.A)
    U, hsv, V = hankel_svd(stream, lambda hsv: order.stable(hsv, known, False))
    count = order.kept(hsv, known, False)
    width = min(count + SPARE_MODES, len(hsv))
    sides = (False, True) if data.runs.adjoint else (False,)
    vectors = [np.array((U if adjoint else V)[:, :width], stream.dtype) for adjoint in sides]
    roots = [data.root_weights(adjoint)[:, None] for adjoint in sides]
    mixtures = [np.hstack([vectors[0], discarded_mixtures(vectors[0], stream.dtype)]), *vectors[1:]]
    factors = stream.combine("modes", [w * X for w, X in zip(roots, mixtures)], dict(zip("VU", vectors)))
    factors[0], discarded = np.hsplit(factors[0], [width])

    scales = hsv[:count]
    modes = [factor[:, :count] / np.sqrt(scales) for factor in factors]
    phases = phases_of(modes[0], states)
    modes = [X * phases for X in modes]
    if data.runs.adjoint:  # an inexact adjoint leaves Φ* M Ψ a little off the identity
        modes[1] = tall.biorthogonal(modes[1], data.geometry.weigh(modes[0]), comm)

    def series(adjoint: bool) -> Array:
        """Each snapshot in balanced coordinates: run × time × mode."""
        coordinates = (vectors[adjoint][:, :count] * phases * np.sqrt(scales) / roots[adjoint]).conj()
        return coordinates.reshape(len(data.runs[adjoint]), data.count(adjoint), count)

    A = comm.decide(lambda: _state_matrix(data, series(False)))
    found = [_Found(modes[adjoint], factors[adjoint], series(adjoint)[:, 0].T) for adjoint in sides]
    eigenvalues = np.empty(0, complex)
    if growing is not None:
        eigenvalues = np.array(sorted(np.linalg.eigvals(growing.A), key=lambda z: (-z.real, -z.imag)), complex)
        A = np.block([[growing.A, np.zeros((known, count))], [np.zeros((count, known)), A]])
        scales = np.r_[growing.scales, scales]
        found = [found[adjoint].after(growing, adjoint) for adjoint in sides]

    direct = Side.with_only(_readings(data, found[0], discarded), found[0].modes, states)
    inputs = Port.spread(found[0].starts.conj().T, states)
    if data.runs.adjoint:
        points = _readings(data, found[1], None)  # the adjoint runs are in the weights' inner product
        loads = replace(points, modes=data.geometry.weigh(points.modes), factor=data.geometry.weigh(points.factor))
        adjoint = Side.with_only(points, found[1].modes, states).with_readings(unit=loads)
    else:  # only the inputs that were run can be judged as actuators
        factor = V[:: data.count(False), :width] * hsv[:width] / roots[0][0]
        readings = Readings(Catalogue(inputs.layout), inputs.rows, factor[inputs.layout.mine])
        adjoint = Side.with_only(readings, direct.modes[:, :0], states)
    has_outputs = bool(data.runs.adjoint) and not projected
    outputs = Port.spread(found[1].starts.conj().T, states) if has_outputs else Port(direct.modes, states)
    output = output_of(data, has_outputs)
    return ReducedPlant(
        hsv=hsv,
        unstable=eigenvalues,
        error_bound=None,
        scales=scales,
        sides=Pair(direct, adjoint),
        model=SmallModel(A, Pair(outputs, inputs), None, data.dt),
        covariance=Covariance(
            None if growing else energies(output, factors[0], discarded, comm),
            lambda: nullcontext(whole_gramian(stream, output, roots[0][:, 0])),
        ),
        origin=Origin("snapshots", usual_backend(comm), on_mesh=data.geometry.on_mesh),
    )


def _readings(data: Responses, found: _Found, discarded: Array | None) -> Readings:
    return candidates.of_data(data.geometry, found.factor).read(found.modes, found.factor, discarded, overwrite=True)


def _state_matrix(data: Responses, series: Array) -> Array:
    """The least-squares fit of a' = A a, or of a[k+1] = A a[k], to the balanced coordinates."""
    rank = series.shape[2]
    if not rank:
        return np.zeros((0, 0))
    if data.dt:
        return np.linalg.lstsq(series[:, :-1].reshape(-1, rank), series[:, 1:].reshape(-1, rank), rcond=None)[0].T
    times = data.times[: series.shape[1]]
    slopes = make_interp_spline(times, series, k=min(_SPLINE_DEGREE, len(times) - 1), axis=1).derivative()(times)

    def moment(X: Array, Y: Array, weights: Array) -> Array:
        return (X * weights[:, None]).reshape(-1, rank).T @ Y.reshape(-1, rank).conj()

    weights, ends = data.quadrature(False), series[:, [0, -1]]
    drift = moment(slopes, series, weights)
    # Integration by parts gives the Hermitian part exactly, and that keeps the model stable.
    drift = (drift - drift.conj().T + moment(ends, ends, np.array([-1, 1]))) / 2
    return np.linalg.solve(moment(series, series, weights).T, drift.T).T
