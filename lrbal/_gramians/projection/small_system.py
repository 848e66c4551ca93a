"""Balancing the projected system, on one rank.

Where the full system does not lose energy in the inner product, some Ritz values may be unstable. They are
balanced as if mirrored. If that makes them matter, the basis grows towards them, and they go away.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._gramians.dense.band import band_root, band_root_of_square
from lrbal._gramians.dense.lyapunov import bartels_stewart, flipped, hammarling, real_root
from lrbal._gramians.dense.triangular import (
    DISCRETE_POLE,
    Triangular,
    best_pole,
    continuous,
    resolvent,
    triangular_form,
)
from lrbal._gramians.factors import NOISE
from lrbal._pair import Pair, each_side
from lrbal._parallel import machine, tall
from lrbal._settings import Band

_NOISE_OF_SQUARES = 1e-8  # of the largest HSV, where neither B nor C is known but as B B* and C* C
_LEAST_SHARE = 1e-5  # an eigenvalue that seems not to matter may do so only because it is not resolved
_WORTH_THREADS = 100  # states
_NUDGE = 1e-14  # a Ritz value exactly on the axis is moved off it by this share of its size


@dataclass(frozen=True)
class SmallSystem:
    """The modes are coefficients of the basis, and of its test vectors."""

    form: Triangular
    grams: Pair[Array]  # B B* and C* C, in the coordinates of the triangular form
    hsv: Array
    modes: Pair[Array]
    growing: Array  # the share of each mode that lies in the unstable Ritz values

    def best_pole(self, count: int) -> float:
        """For the next triangular form: the one that resolves the eigenvalues that make up the leading modes."""
        direct, adjoint = self.modes.map(lambda modes: modes[:, :count])
        shares = abs((self.form.left.conj().T @ direct) * (self.form.right.conj().T @ adjoint))
        return best_pole(np.diag(self.form.T), np.clip(shares.max(axis=1, initial=0), _LEAST_SHARE, 1))

    @classmethod
    def empty(cls, dtype: np.dtype) -> "SmallSystem":
        none = np.empty((0, 0), dtype)
        return cls(Triangular(none, none, none, 0), Pair(none, none), np.empty(0), Pair(none, none), np.empty(0))


def balance_small(
    A: Array, forcings: Pair[Array], rooted: Pair[bool], pole: float, discrete: bool, band: Band | None
) -> SmallSystem:
    """`pole` is a rate among the modes that matter. The forcings are as `Basis` has them."""
    pole, inverse = resolvent(A, np.eye(len(A)), DISCRETE_POLE if discrete else pole)
    form = triangular_form(inverse, pole, discrete)
    return balance_form(form, forcings, rooted, discrete, not np.iscomplexobj(A), band)


def balance_form(
    form: Triangular, forcings: Pair[Array], rooted: Pair[bool], discrete: bool, real: bool, band: Band | None = None
) -> SmallSystem:
    bases = Pair(form.right, form.left)

    def root_and_gram(adjoint: bool) -> tuple[Array, Array]:
        term = bases.opposite(adjoint).conj().T @ forcings[adjoint]
        term = term if rooted[adjoint] else term @ bases.opposite(adjoint)
        # Only over all frequencies are the responses of the stable and the unstable part orthogonal.
        parts = form.parts if band is None else [slice(None)]
        blocks = [_root(form.T[part, part], term, part, rooted[adjoint], adjoint, discrete, band) for part in parts]
        Z = bases[adjoint] @ la.block_diag(*blocks)
        return real_root(Z) if real else Z, term @ term.conj().T if rooted[adjoint] else term

    (Z, L), grams = zip(*machine.on_both_sides(root_and_gram, together=len(form.T) > _WORTH_THREADS))
    U, hsv, Vh = tall.small_svd(L.conj().T @ Z)
    count = int(np.sum(hsv > (NOISE if any(rooted) else _NOISE_OF_SQUARES) * hsv.max(initial=0)))
    hsv = hsv[:count]
    modes = Pair(Z @ Vh[:count].conj().T / np.sqrt(hsv), L @ U[:, :count] / np.sqrt(hsv))
    along = each_side(lambda adjoint: bases.opposite(adjoint)[:, : form.unstable].conj().T @ modes[adjoint])
    return SmallSystem(form, Pair(*grams), hsv, modes, abs(np.sum(along.adjoint.conj() * along.direct, axis=0)))


def _root(T: Array, term: Array, part: slice, rooted: bool, adjoint: bool, discrete: bool, band: Band | None) -> Array:
    """Of the gramian of one part, stable or unstable; with a band, of the whole."""
    if not T.size:
        return T
    T, conversion = continuous(T, discrete)
    term = term[part] if rooted else term[part, part]
    if conversion is not None:
        conversion = conversion.conj().T if adjoint else conversion
        term = conversion @ term if rooted else conversion @ term @ conversion.conj().T
    T = -T if band is None and np.diag(T).real.sum() > 0 else T.copy()
    values = np.diag(T)
    growing = (values.real > 0) & (band is not None)
    damping = np.maximum(abs(values.real), _NUDGE * abs(values))
    np.fill_diagonal(T, np.where(growing, damping, -damping) + 1j * values.imag)
    if adjoint:
        T, term = flipped(T), term[::-1] if rooted else term[::-1, ::-1]
    if band is None:
        Z = hammarling(T, term) if rooted else bartels_stewart(T, term)
    elif rooted and not growing.any():
        Z = band_root(T, term, band)[0]
    else:
        Z = band_root_of_square(T, term @ term.conj().T if rooted else term, band)
    return Z[::-1] if adjoint else Z
