"""Any controller on a small dense plant, on one rank: the closed loop, its H2 norm and its largest gains."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize_scalar

from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, InputError
from lrbal._control.riccati import h, is_stable, lyapunov, unstable_subspace
from lrbal._control.small_plant import Plant
from lrbal._pair import Pair
from lrbal._parallel import tall

_UNBIASED = 1e-6  # of an unstable mode: a filter that misses less of it misses only rounding
_POINTS_A_DECADE, _REFINED_PEAKS = 12, 4


def closed(plant: StateSpace, K: StateSpace) -> Pair[StateSpace]:
    """The loop u = K (y + n), from n to the readings y + n, and to the inputs u. The plant's states come first."""
    A, B, C, D = plant
    readings = np.linalg.solve(np.eye(len(C)) - D @ K.D, np.hstack([C, D @ K.C, np.eye(len(C))]))
    inputs = K.D @ readings + np.pad(K.C, ((0, 0), (len(A), len(C))))
    driven, size = np.vstack([B @ inputs, K.B @ readings]), len(A) + len(K.A)
    loop = la.block_diag(A, K.A) + driven[:, :size]
    return Pair(readings, inputs).map(lambda M: StateSpace(loop, driven[:, size:], M[:, :size], M[:, size:], K.dt))


def with_feedthrough(plant: StateSpace, D: Array, is_sampled: bool) -> StateSpace:
    """Its readings gain D u. Sampled ones are taken before the inputs change, so they get those of the last period."""
    if not is_sampled or not D.any():
        return StateSpace(plant.A, plant.B, plant.C, D, plant.dt)
    inputs = np.eye(D.shape[1])
    A, B, C = la.block_diag(plant.A, 0 * inputs), np.vstack([plant.B, inputs]), np.hstack([plant.C, D])
    return StateSpace(A, B, C, 0 * D, plant.dt)


def around(K: StateSpace, D: Array, is_sampled: bool) -> StateSpace:
    """What K does when its readings gain D u."""
    if not D.any():
        return K
    nothing = StateSpace(np.empty((0, 0)), np.empty((0, D.shape[1])), np.empty((len(D), 0)), D, K.dt)
    return closed(with_feedthrough(nothing, D, is_sampled), K).adjoint


def around_rates(K: StateSpace, rate: Array) -> StateSpace:
    """What K does when its readings gain rate·u'. As u = C x, that is a further term in the rate of its own state."""
    if K.D.any():
        raise InputError("the sensors read the rate of the inputs, so the controller must have no D; let it roll off.")
    left = np.eye(len(K.A)) - K.B @ rate @ K.C
    return replace(K, A=np.linalg.solve(left, K.A), B=np.linalg.solve(left, K.B))


def cost_of(K: StateSpace, plant: Plant, rows: Pair[Array]) -> float:
    """H2², for a controller like those of `Design.controller`. Infinite if the loop is unstable."""
    timed = plant.timed
    if not len(rows.adjoint):
        error = filter_error(K, plant, rows.direct)
        return np.inf if error is None else float(np.vdot(plant.Q, error).real)
    G, fed, C = timed.plant.with_root(rows.direct @ timed.maps.direct, False)
    H, costly, B = timed.plant.with_root(rows.adjoint @ timed.maps.adjoint, True)
    noise = np.hstack([fed, np.eye(len(C))])
    if not len(C):  # the state is known exactly
        C, noise = timed.view, np.zeros((plant.size, G.shape[1]))
    loop = closed(StateSpace(timed.plant.A, h(B), C, np.zeros((len(C), len(B))), K.dt), K).adjoint
    covariance = _covariance(loop.A, loop.B @ noise + np.pad(G, ((0, len(K.A)), (0, len(fed)))), K.dt)
    weights = np.vstack([h(costly), np.eye(len(B))])
    output = weights @ loop.C + np.pad(h(H), ((0, len(B)), (0, len(K.A))))
    at_once = la.norm(weights @ loop.D @ noise) ** 2
    if covariance is None or (at_once and not K.dt):
        return np.inf
    return float(np.vdot(output, output @ covariance).real + at_once)


def filter_error(K: StateSpace, plant: Plant, rows: Array) -> Array | None:
    """The covariance of the state less its estimate. None if that grows.

    The filter's state follows the unstable modes u as T u, and only the rest of it counts. It is also counted from what
    would give the stable part exactly, or at high gains the error would be a difference of far larger variances.
    """
    timed = plant.timed
    A, (G, fed, C) = timed.plant.A, timed.plant.with_root(rows @ timed.maps.direct, False)
    unstable, stable = unstable_subspace(A, K.dt)
    if not is_stable(K.A, K.dt) or (K.D.any() and not K.dt):
        return None
    T = np.zeros((len(K.A), 0))
    missed = timed.view - K.D @ C
    if unstable.size:
        dtype = np.result_type(A, C, K.A, K.B)
        terms = (-K.A, h(unstable) @ A @ unstable, K.B @ C @ unstable)
        T = la.solve_sylvester(*(M.astype(dtype) for M in terms)) if K.A.size else np.zeros((0, unstable.shape[1]))
        if not la.norm(missed @ unstable - K.C @ T) <= _UNBIASED * max(la.norm(unstable), la.norm(K.C) * la.norm(T)):
            return None
    followed = T @ h(unstable) + np.linalg.pinv(K.C) @ missed @ stable @ h(stable)
    astray = (K.A @ followed - followed @ A + K.B @ C) @ stable
    joint = np.block([[h(stable) @ A @ stable, np.zeros((stable.shape[1], len(K.A)))], [astray, K.A]])
    noise = np.block([[h(stable) @ G, np.zeros((stable.shape[1], len(C)))], [K.B @ fed - followed @ G, K.B]])
    covariance = _covariance(joint, noise, K.dt)
    if covariance is None:
        return None
    output, at_once = np.hstack([(missed - K.C @ followed) @ stable, -K.C]), K.D @ np.hstack([fed, np.eye(len(C))])
    return output @ covariance @ h(output) + at_once @ h(at_once)


def _covariance(A: Array, noise: Array, dt: float | None) -> Array | None:
    """None if it is unstable. High gains need the balancing."""
    A, (units, _) = la.matrix_balance(A, permute=False, separate=True)
    if not is_stable(A, dt):
        return None
    noise = noise / units[:, None]
    return lyapunov(A, noise @ h(noise), dt) * units * units[:, None]


def growth_rates(A: Array, dt: float | None) -> Array:
    """Of its modes, in continuous time."""
    values = la.eigvals(A)
    return np.log(np.maximum(abs(values), tall.ROUNDING)) / dt if dt else values.real


def peak_gain(system: StateSpace) -> float:
    """The largest norm of its response. A peak lies near a pole, or is broad enough for a coarse grid."""
    at_infinity = 0.0 if system.dt else float(la.norm(system.D, 2))
    if not system.A.size:
        return float(la.norm(system.D, 2))
    T, U = la.schur(system.A.astype(complex), output="complex")
    B, C, poles = h(U) @ system.B, system.C @ U, np.diag(T).copy()

    def loss(omega: float) -> float:
        np.fill_diagonal(T, poles - (np.exp(1j * omega) if system.dt else 1j * omega))
        return -float(la.norm(system.D - C @ la.solve_triangular(T, B, check_finite=False), 2))

    omegas = _frequencies(poles, bool(system.dt))
    losses = np.array([loss(omega) for omega in omegas])
    tops = 1 + np.flatnonzero((losses[1:-1] <= losses[:-2]) & (losses[1:-1] <= losses[2:]))
    for top in tops[np.argsort(losses[tops])[:_REFINED_PEAKS]]:
        low, high = omegas[top - 1], omegas[top + 1]
        found = minimize_scalar(loss, bounds=(low, high), method="bounded", options={"xatol": 1e-4 * (high - low)})
        losses[top] = min(losses[top], found.fun)
    return max(-float(losses.min()), at_infinity)


def _frequencies(poles: Array, discrete: bool) -> Array:
    """In rising order; in discrete time they are angles."""
    poles = np.log(poles[poles != 0]) if discrete else poles
    rates = np.r_[abs(poles[poles != 0]), [np.pi] * discrete]
    low, high = rates.min() / 10, np.pi if discrete else 10 * rates.max()
    grid = np.geomspace(low, high, 2 + int(_POINTS_A_DECADE * np.log10(high / low)))
    sharp = poles[abs(poles.real) < abs(poles.imag) / 2]
    return np.unique(np.r_[-grid, 0, grid, sharp.imag, sharp.imag - sharp.real, sharp.imag + sharp.real])
