"""Where the basis falls short, and the points at which to solve for that. All of it runs on one rank.

The modes obey P E* φ = σ ψ and Q E ψ = σ φ. So the direct side needs, at every frequency s, the response to ψ as
an initial state and the response to B B* z / σ, where z is the adjoint response to φ:

    (s E − A) x = E ψ + B B* z / σ,      (s E − A)* z = E* φ.

The small system has an answer for x, whose residual is known without any solve. A solve with that residual, for
a point s nearby, gives about the error of x. The adjoint side is the dual.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._gramians.adi.shifts import NEARLY_REAL
from lrbal._gramians.dense.triangular import continuous
from lrbal._gramians.projection.small_system import SmallSystem
from lrbal._settings import Band

# For a point s, the α and β of the model's β E − α A.
Coefficients = Callable[[complex], tuple[complex, complex]]

_FREQUENCIES = 6  # around a point, that one sample of the residual is made of
_REUSE = 0.5  # a point that is factored already is taken if it does this share of the best one's work
_SAME_POINT = 0.4  # a pseudo-hyperbolic distance: a solve at one point leaves this share of the error at the other
_TAIL = 4  # times the watched modes: the reduced model that points are chosen for


class Residuals(NamedTuple):
    """The residuals A V a − E V e + B B* W z, as columns of coefficients; or the dual."""

    a: Array
    e: Array
    z: Array


def residual_samples(
    small: SmallSystem,
    weights: Array,
    frequencies: Sequence[complex],
    count: int,
    adjoint: bool,
    coefficients: Coefficients,
    rng: np.random.Generator,
) -> Residuals:
    """`count` random mixtures of the leading modes' residuals at the given frequencies.

    The modes have unit length, times their `weights`.
    """
    form, watched = small.form, len(weights)
    own, other = (form.left, form.right) if adjoint else (form.right, form.left)
    modes, duals = small.modes[adjoint][:, :watched], small.modes.opposite(adjoint)[:, :watched]
    weights = weights / la.norm(modes, axis=0)
    starts = (modes.conj().T @ other).conj().T * weights
    dual_starts = (duals.conj().T @ own).conj().T * (weights / small.hsv[:watched])

    def mixed(X: Array) -> Array:
        return X @ (rng.standard_normal((watched, 2 * count)).view(complex) / np.sqrt(2 * watched * len(frequencies)))

    a, e, z = np.zeros((3, len(form.T), count), complex)
    shifted, values = np.asfortranarray(-form.T), np.diag(form.T)
    for frequency in frequencies:
        alpha, beta = coefficients(frequency)
        if abs(alpha) < 1e-100:  # z = ∞, where nothing responds
            continue
        np.fill_diagonal(shifted, beta / alpha - values)

        def solved(R: Array, conjugated: bool) -> Array:
            X = la.solve_triangular(shifted, R, trans="C" if conjugated else "N", check_finite=False)
            return X / (np.conj(alpha) if conjugated else alpha)

        start = mixed(starts)
        dual = solved(mixed(dual_starts), not adjoint)
        state = solved(start + small.grams[adjoint] @ dual, adjoint)
        if adjoint:
            alpha, beta = np.conj(alpha), np.conj(beta)
        a += alpha * state
        e += beta * state - start
        z += dual
    return Residuals(own @ a, own @ e, other @ z)


def frequencies_around(point: complex, rng: np.random.Generator, band: Band | None) -> list[complex]:
    """On the imaginary axis, where a solve at `point` is a good preconditioner: by the Poisson kernel."""
    quantiles = (np.arange(_FREQUENCIES) + rng.random(_FREQUENCIES)) / _FREQUENCIES
    angles = np.pi * (quantiles - 0.5)
    if band is not None:
        edges = np.arctan((np.array([-band.high, -band.low, band.low, band.high]) - point.imag) / point.real)
        gap = edges[2] - edges[1]
        angles = edges[0] + quantiles * (edges[3] - edges[0] - gap)
        angles[angles > edges[1]] += gap
    return (1j * (point.imag + point.real * np.tan(angles))).tolist()


def beside_band(point: complex, band: Band, real: bool) -> complex:
    """The point that serves the band, where `point` would serve all frequencies."""
    frequency = np.copysign(np.clip(abs(point.imag), band.low, band.high), point.imag or 1)
    distance = min(abs(point - 1j * frequency), band.high - band.low)
    if real and abs(frequency) < NEARLY_REAL * distance:
        return complex(distance)
    return complex(distance, frequency)


def points_in_band(points: Sequence[complex], ready: Sequence[complex], band: Band, real: bool) -> list[complex]:
    """Those beside the band, and one at each of its ends. Points that are near each other, or to one that is
    factored already, are made one."""
    ends = [edge + 1j * edge for edge in band if 0 < edge < np.inf]
    ends += [] if real else np.conj(ends).tolist()
    chosen: list[complex] = []
    for point in (beside_band(point, band, real) for point in [*points, *ends]):
        near = [known for known in [*chosen, *ready] if abs(point - known) < _SAME_POINT * abs(point + np.conj(known))]
        chosen.append(near[0] if near else point)
    return list(dict.fromkeys(chosen))


def covering_points(
    small: SmallSystem, A: Array, watched: int, ready: Sequence[complex], missed: float, discrete: bool
) -> list[complex]:
    """Points in the right half-plane near which lies all but the share `missed` of each watched mode's response.

    They are shifts of ADI on the reduced model, each the best for the mode that is least damped so far.
    """
    size = min(_TAIL * watched, len(small.hsv))
    reduced = small.modes.adjoint[:, :size].conj().T @ A @ small.modes.direct[:, :size]
    real = not np.iscomplexobj(reduced)
    T, Q = la.schur(reduced, output="complex")
    T = continuous(T, discrete)[0]
    values = np.diag(T)
    values = -np.maximum(abs(values.real), 1e-12 * abs(values)) + 1j * values.imag
    np.fill_diagonal(T, values)
    # In these units a state's length is the root of its output's energy.
    roots = np.sqrt(small.hsv[:size])
    to_energy, states = roots[:, None] * Q, Q.conj().T[:, :watched] / roots[:watched]
    fresh = -values.conj()
    if real:
        fresh = np.where(abs(fresh.imag) < NEARLY_REAL * fresh.real, abs(fresh), fresh.real + 1j * abs(fresh.imag))
    fresh = np.unique(fresh[fresh.real > 0])

    shifted = np.array(T, order="F")

    def damped(X: Array, point: complex) -> Array:
        for s in (point, np.conj(point)) if real and point.imag else (point,):
            np.fill_diagonal(shifted, np.diag(T) - s)
            X = X + 2 * s.real * la.solve_triangular(shifted, X, check_finite=False)
        return X

    def energies(X: Array) -> Array:
        return la.norm(to_energy @ X, axis=0) ** 2

    chosen: list[complex] = []
    for _ in range(_TAIL * watched):
        left = energies(states)
        if left.max() <= missed and chosen:
            break
        worst = states[:, [np.argmax(left)]]
        points = np.r_[np.array(list(dict.fromkeys([*ready, *chosen])), complex), fresh]
        gains = left.max() - np.array([energies(damped(worst, point))[0] for point in points])
        gains[len(points) - len(fresh) :] *= _REUSE
        best = complex(points[np.argmax(gains)])
        states = damped(states, best)
        chosen.append(best)
    return list(dict.fromkeys(chosen))
