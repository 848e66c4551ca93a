"""How good a choice of places is."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.allowed import Allowed
from lrbal._selection.units import Units

_RANDOM_PLACEMENTS = 200  # each is half a percent of the percentile
_TIE = 1e-9  # in log det; the same places in another order differ by rounding
# Shares of the largest singular value of a factor whose rows have one size, so that units do not matter.
_RESOLVED = 1e-7  # below it P has rounding errors, its own or those of data in single precision
_DEPENDENT = 1e-14  # below it the chosen rows repeat each other
_LARGEST_EXPONENT = 600  # exp overflows at 710, and its result is still to be multiplied


@dataclass(frozen=True)
class Evidence:
    """Measures of how good some places are, from `Placement.sensor_evidence` and `Placement.actuator_evidence`.

    Ĉ holds the chosen rows of C, Ψ the direct modes, and U = C Ψ. P is the controllability gramian, as far as it was
    computed. For actuators read B*, the adjoint modes Φ and the observability gramian.

    logdet, trace: of Ĉ P Ĉ*; larger is better. With more places than P has rank, the determinant is the product of
        the eigenvalues that are not rounding errors. Its logarithm is −∞ if the places repeat each other, and so see
        less of P than their number allows.
    interpolation: ‖U (Ĉ Ψ)⁺‖. Interpolating in the modes errs by at most this times their own error.
    percentile: the share, in percent, of seeded random placements under the same constraints whose
        logdet is lower; a tie counts half.
    logdet_bound, interpolation_bound: what pivoting guarantees (Manohar, Kutz and Brunton; Drmač and
        Gugercin), or None where constraints, exchange or the number of places void the guarantee.

    >>> import numpy as np, lrbal
    >>> evidence = lrbal.place(lrbal.System(np.diag([-0.25, -2.0])), sensors=1).sensor_evidence
    >>> round(evidence.trace, 3), round(evidence.logdet, 3)
    (2.0, 0.693)
    """

    logdet: float
    trace: float
    interpolation: float
    percentile: float | None
    logdet_bound: float | None = None
    interpolation_bound: float | None = None


def log_determinant(S: Array) -> float:
    values = la.svdvals(S)
    if not values.size or not values.all():
        return -np.inf
    return float(2 * np.log(values).sum())


def _resolved_log_determinant(S: Array, most: int | None) -> float:
    """Of S S*, from no more than its `most` largest eigenvalues."""
    values = la.svdvals(S)[:most]
    if not values.size or not values.all() or _rank(_unit_rows(S), _DEPENDENT) < len(values):
        return -np.inf
    return float(2 * np.log(values).sum())


def _rank_if_exceeded(units: Units, S: Array) -> int | None:
    """That of the candidates' gramian, if the chosen rows S of its factor have more singular values. Collective."""
    comm = units.layout.comm
    if comm.decide(lambda: _rank(_unit_rows(S), _RESOLVED)) == min(S.shape):
        return None
    R = tall.triangle(units.readings.factor, comm, unit_rows=True)
    rank = comm.decide(lambda: _rank(R, _RESOLVED))
    return rank if rank < min(S.shape) else None


def _unit_rows(S: Array) -> Array:
    sizes = abs(S).max(axis=1, initial=0, keepdims=True)
    return S / np.maximum(sizes, np.finfo(float).tiny)


def _rank(X: Array, tolerance: float) -> int:
    values = la.svdvals(X)
    return int(np.count_nonzero(values > tolerance * values.max(initial=0)))


def assess(allowed: Allowed, picks: list[int], scales: Array, pivots: list[int] | None) -> Evidence:
    """`pivots` are the picks before any exchange, if they came from pivoting. Collective."""
    units, candidates = allowed.units, allowed.units.readings
    layout = candidates.layout
    members = units.members(picks)
    S = layout.fetch(candidates.factor, members)
    chosen_modes = layout.fetch(candidates.modes, members)
    R = tall.triangle(candidates.modes, layout.comm)
    gramian_rank = _rank_if_exceeded(units, S)
    logdet = _resolved_log_determinant(S, gramian_rank)
    trace = float(la.norm(S) ** 2)
    interpolation = _interpolation_constant(R, chosen_modes)

    logdet_bound = interpolation_bound = None
    rank = len(scales)
    values = la.svdvals(R)
    full_rank = len(values) == rank and values.size > 0 and values[-1] > 0
    open_count = allowed.open_count()
    if allowed.is_free() and full_rank and pivots is not None and len(pivots) >= rank:
        log_inverse = _log_inverse_bound(open_count, rank, values[-1])
        if len(picks) == rank and gramian_rank is None and np.isfinite(logdet):
            logdet_bound = float(np.log(scales).sum() - 2 * rank * log_inverse)
        if picks == pivots:
            interpolation_bound = float(values[0] * np.exp(min(log_inverse, _LARGEST_EXPONENT)))

    percentile = _percentile(allowed, len(picks), logdet, gramian_rank)
    return Evidence(logdet, trace, interpolation, percentile, logdet_bound, interpolation_bound)


def logdets_after_failure(units: Units, picks: list[int]) -> Array:
    """Without each in turn. Collective."""
    rows, present = units.rows(units.factor, picks), units.present(picks)
    gramian_rank = _rank_if_exceeded(units, rows[present])
    left = (present & (np.arange(len(picks)) != lost)[:, None] for lost in range(len(picks)))
    return np.array([_resolved_log_determinant(rows[kept], gramian_rank) for kept in left])


def _interpolation_constant(R: Array, chosen_modes: Array) -> float:
    """‖U (Ĉ Ψ)⁺‖, with R the triangle of U."""
    if np.linalg.matrix_rank(chosen_modes) < min(chosen_modes.shape):
        return np.inf
    return float(la.norm(R @ np.linalg.pinv(chosen_modes), 2))


def _log_inverse_bound(candidates: int, rank: int, smallest_value: float) -> float:
    """The log of the bound ‖(Ĉ Ψ)⁻¹‖ ≤ √(n − r + 1) √(4^r + 6r − 1) / (3 σ_min(U)). 4^r overflows for large r."""
    growth = np.logaddexp(rank * np.log(4), np.log(6 * rank - 1))
    return (np.log(candidates - rank + 1) + growth) / 2 - np.log(3 * smallest_value)


def _percentile(allowed: Allowed, count: int, logdet: float, gramian_rank: int | None) -> float | None:
    units = allowed.units
    pool, placements = allowed.random_placements(count, _RANDOM_PLACEMENTS)
    rows = units.rows(units.factor, pool)
    present = units.present(pool)

    def compare() -> float | None:
        factors = (rows[chosen][present[chosen]] for chosen in placements)
        others = np.array([_resolved_log_determinant(S, gramian_rank) for S in factors])
        if not others.size:
            return None
        tied = np.isclose(others, logdet, rtol=0, atol=_TIE)
        beaten = np.where(tied, 0.5, others < logdet)
        return float(100 * np.mean(beaten))

    return units.layout.comm.decide(compare)
