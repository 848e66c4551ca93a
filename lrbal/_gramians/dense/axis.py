"""Whether a small pencil has an eigenvalue on the imaginary axis, or the unit circle, in any units.

That is so if A − λ E, with λ on the axis, can be made singular by rounding each of its entries.
"""

import numpy as np

from lrbal._base import EPS, Array
from lrbal._gramians.dense.triangular import inverse, spectral_radius

_ROUNDING = 4 * EPS  # of an entry that was assembled from a few terms
_SUSPECT_DAMPING = 1e-4  # rounding moves a triple eigenvalue by nearly this much
NO_DAMPING = 1e-11  # relative; less cannot be told from none


def on_the_axis(A: Array, E: Array, values: Array, discrete: bool) -> complex | None:
    """Such an eigenvalue, among those that `values` estimate. One at zero frequency is not looked for."""
    damping = abs(abs(values) - 1) if discrete else abs(values.real) / np.maximum(abs(values), 1e-300)
    suspect = complex(values[np.argmin(damping)])
    if damping.min() > _SUSPECT_DAMPING:
        return None
    for _ in range(2):  # the second time with the frequency right to rounding
        point = suspect / abs(suspect) if discrete else 1j * suspect.imag
        found = inverse_unless_singular(A, E, point)
        if found is None:
            return point
        x = np.random.default_rng(30).standard_normal(len(A))
        for _ in range(4):
            x = found @ (E @ x)
            x = x / np.linalg.norm(x)
        suspect = point + 1 / np.vdot(x, found @ (E @ x))
    return point if abs(suspect - point) < NO_DAMPING * abs(point) else None


def inverse_unless_singular(A: Array, E: Array, point: complex) -> Array | None:
    """(A − point E)⁻¹, or None if that is singular to within rounding (Demmel 1992)."""
    try:
        found = inverse(A - point * E)
    except np.linalg.LinAlgError:
        return None
    condition = spectral_radius(abs(found), abs(A) + abs(point) * abs(E))
    return found if _ROUNDING * condition < 1 else None
