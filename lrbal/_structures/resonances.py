"""Whether a band holds a natural frequency. One that does not was usually given in Hz. Everything is collective."""

from contextlib import closing

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._backends.pencil import dominant_eigenpairs
from lrbal._base import Array, warn
from lrbal._model.record import Model
from lrbal._settings import Band, Settings

_NEIGHBOURS = 6  # modes around the band that are looked for


def warn_unless_resonant(band: Band, known: Array, statics: Model, settings: Settings) -> None:
    """`known` are the lowest frequencies, if any. `statics` has K for A and M for E."""
    if not np.any(known >= band.low):
        found = _around(band, statics, settings)
        known = np.r_[known, found] if len(found) else found
    warn_unless_among(band, known)


def warn_unless_among(band: Band, known: Array) -> None:
    """Not collective."""
    below, above = known[known < band.low], known[known > band.high]
    if not len(known) or len(below) + len(above) < len(known):
        return
    nearest = [*np.sort(below)[-1:], *np.sort(above)[:1]]
    listed = " and ".join(f"{omega:.4g} rad/s ({omega / (2 * np.pi):.4g} Hz)" for omega in nearest)
    warn(
        f"the band from {band.low:.4g} to {band.high:.4g} rad/s holds no resonance; the nearest "
        f"{'are' if len(nearest) > 1 else 'is'} at {listed}. If `band` was meant in Hz, multiply it by 2π."
    )


def _around(band: Band, statics: Model, settings: Settings) -> Array:
    """Those nearest to its middle, by shift and invert."""
    layout, (K, M) = statics.states, (X.matrix.diagonal(statics.states.start) for X in (statics.A, statics.E))
    if np.isinf(band.high) and layout.comm.any(np.any(abs(K) >= band.low**2 * abs(M))):
        return np.empty(0)  # the highest mode is at least as fast as any freedom alone
    middle = band.low**2 if np.isinf(band.high) else (band.low**2 + band.high**2) / 2
    backend = statics.backend(settings.backend)
    with closing(statics.pencil(backend, settings.memory)) as pencil:
        try:
            factor = pencil.factor(-middle)
        except Singular:
            return np.sqrt([middle])
        start = factor.solve(statics.E(layout.random(1, seed=66)))
        values, _ = dominant_eigenpairs(lambda X: factor.solve(statics.E(X)), start, _NEIGHBOURS, layout, backend)
    squares = (middle + 1 / values[values != 0]).real
    return np.sqrt(squares[squares > 0])
