"""Gramians over a band of frequencies, for triangular systems (Gawronski and Juang 1990).

With S = (1/2π) ∫ (iω − T)⁻¹ dω over the band, which is a matrix logarithm, the gramian is S P + P S*.
"""

import numpy as np
import scipy.linalg as la

from lrbal._base import EPS, Array
from lrbal._gramians.dense.lyapunov import hammarling_with_inputs, pivoted_root, sylvester
from lrbal._settings import Band

# Within this distance of I, that many Gauss nodes give the logarithm to rounding (Al-Mohy and Higham 2012).
_NEAR_IDENTITY, _NODES = 0.5, 11
_MOST_ROOTS = 64  # each halves the logarithm
_LEAST_NOISE = 4 * EPS


def band_root(T: Array, B: Array, band: Band) -> tuple[Array, float]:
    """A root of the gramian for stable T, and its error as a share of the gramian P over all frequencies.

    In the coordinates in which P = I, the gramian is S + S*, and no rounding depends on the units.
    """
    U, _, S = _normalised(T, B, band)
    shares, directions = la.eigh(S + S.conj().T)
    noise = max(-shares[0], shares[-1] - 1, _LEAST_NOISE)  # they lie between 0 and 1
    keep = shares > _LEAST_NOISE
    return U @ (directions[:, keep] * np.sqrt(shares[keep])), float(noise)


def band_root_with_inputs(T: Array, B: Array, band: Band) -> Array:
    """A root of the joint covariance of the state and the inputs, for a band that has an upper edge."""
    U, inputs, S = _normalised(T, B, band)
    size = np.sqrt((band.high - band.low) / np.pi)  # of each input
    shared = S @ inputs / size
    shares, directions = la.eigh(np.block([[S + S.conj().T, shared], [shared.conj().T, np.eye(B.shape[1])]]))
    root = directions[:, shares > 0] * np.sqrt(shares[shares > 0])
    return np.vstack([U @ root[: len(T)], size * root[len(T) :]])


def _normalised(T: Array, B: Array, band: Band) -> tuple[Array, Array, Array]:
    """The root U of P, and B and S in the coordinates in which P = I."""
    U, inputs = hammarling_with_inputs(T, B)
    normal = np.diag(np.diag(T)) - np.triu(inputs @ inputs.conj().T, 1)
    return U, inputs, _resolvent_integral(normal, band)


def band_root_of_square(T: Array, G: Array, band: Band) -> Array:
    """The same for G = B B*, and for a T that may have unstable eigenvalues too."""
    weighted = _resolvent_integral(T, band) @ G
    return pivoted_root(sylvester(T, T, -weighted - weighted.conj().T, adjoint=True))


def _resolvent_integral(T: Array, band: Band) -> Array:
    """S. The stable and the unstable eigenvalues must stand in diagonal blocks of their own."""
    growing = np.diag(T).real > 0
    if growing.any():
        S = np.zeros_like(T)
        for part, sign in ((growing, -1), (~growing, 1)):
            S[np.ix_(part, part)] = sign * _resolvent_integral(sign * T[np.ix_(part, part)], band)
        return S
    identity = np.eye(len(T))

    def turn(edge: float) -> Array:
        """exp(2πi S) for the band from −edge to edge."""
        return identity + 2j * edge * la.lapack.ztrtri(-1j * edge * identity - T)[0] if len(T) else T

    # Its eigenvalues lie in the upper half-plane. A quarter turn takes them away from the logarithm's cut.
    ratio = -identity.astype(complex) if np.isinf(band.high) else turn(band.high)
    if band.low:
        ratio = ratio @ turn(-band.low)
    return _logarithm(-1j * ratio) / (2j * np.pi) + identity / 4


def _logarithm(R: Array) -> Array:
    """Of a triangular matrix. SciPy's draws from the user's random numbers, and prints its doubts."""
    identity, roots = np.eye(len(R)), 0
    while roots < _MOST_ROOTS and abs(R - identity).sum(axis=0).max(initial=0) > _NEAR_IDENTITY:
        R, roots = _square_root(R), roots + 1
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    X, total = R - identity, np.zeros_like(R)
    for node, weight in zip((nodes + 1) / 2, weights / 2):
        total += weight * la.solve_triangular(identity + node * X, X, check_finite=False)
    return 2**roots * total


def _square_root(R: Array) -> Array:
    if len(R) <= 1:
        return np.sqrt(R)
    k, root = len(R) // 2, np.zeros_like(R)
    root[:k, :k], root[k:, k:] = _square_root(R[:k, :k]), _square_root(R[k:, k:])
    root[:k, k:] = sylvester(root[:k, :k], root[k:, k:], R[:k, k:])
    return root
