"""How good a choice of places is."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.constraints import Units

_RANDOM_PLACEMENTS, _POOL = 200, 2000


@dataclass(frozen=True)
class Evidence:
    """For the chosen sensors Ĉ among C, with U = C Ψ. For actuators read B* and Φ.

    logdet, trace: of Ĉ P Ĉ*, with P the whole computed gramian. With more places than P has rank, the
        determinant is the product of the nonzero eigenvalues.
    interpolation: ‖U (Ĉ Ψ)⁺‖. Interpolating in the modes errs by at most this times their own error.
    percentile: the share, in percent, of seeded random placements under the same constraints whose
        logdet is lower; a tie counts half.
    logdet_bound, interpolation_bound: what pivoting guarantees (Manohar, Kutz and Brunton; Drmač and
        Gugercin), or None where constraints, exchange or the number of places void the guarantee.
    """

    logdet: float
    trace: float
    interpolation: float
    percentile: float | None
    logdet_bound: float | None = None
    interpolation_bound: float | None = None


def log_determinant(S: Array) -> float:
    values = la.svdvals(S)
    return float(2 * np.log(values).sum()) if values.size and values.all() else -np.inf


def assess(units: Units, picks: list[int], scales: Array, pivots: list[int] | None) -> Evidence:
    """`pivots` are the picks before any exchange, if they came from pivoting. Collective."""
    candidates, members = units.candidates, units.members(picks)
    layout, rank = candidates.layout, len(scales)
    S, chosen = (layout.fetch(X, members) for X in (candidates.factor, candidates.modes))
    R = tall.triangle(candidates.modes, layout.comm)
    logdet, values = log_determinant(S), la.svdvals(R)
    independent = np.linalg.matrix_rank(chosen) == min(chosen.shape)
    interpolation = float(la.norm(R @ np.linalg.pinv(chosen), 2)) if independent else np.inf
    bounds: list[float | None] = [None, None]
    if units.free and pivots is not None and len(pivots) >= rank == len(values) and values[-1] > 0:
        # The log of the bound on ‖(Ĉ Ψ)⁻¹‖; 4^r itself overflows for large r.
        growth = np.logaddexp(rank * np.log(4), np.log(6 * rank - 1))
        inverse = (np.log(layout.size - rank + 1) + growth) / 2 - np.log(3 * values[-1])
        bounds[0] = float(np.log(scales).sum() - 2 * rank * inverse) if len(picks) == rank else None
        bounds[1] = float(values[0] * np.exp(min(inverse, 600))) if picks == pivots else None
    return Evidence(logdet, float(la.norm(S) ** 2), interpolation, _percentile(units, len(picks), logdet), *bounds)


def _percentile(units: Units, count: int, logdet: float) -> float | None:
    pool, placements = random_placements(units, count, _RANDOM_PLACEMENTS)
    rows = units.rows(units.factor, pool)
    present = units.present(pool)

    def compare() -> float | None:
        others = np.array([log_determinant(rows[chosen][present[chosen]]) for chosen in placements])
        tied = np.isclose(others, logdet, rtol=0, atol=1e-9)
        return float(100 * np.mean(np.where(tied, 0.5, others < logdet))) if others.size else None

    return units.layout.comm.decide(compare)


def random_placements(units: Units, count: int, number: int) -> tuple[Array, Iterator[list[int]]]:
    """A pool of units, and up to `number` seeded placements that obey the constraints, as positions in it."""
    sample = units.sample(_POOL, seed=20)
    pool = np.r_[np.array(units.fixed, int), sample[~np.isin(sample, units.fixed)]]
    coords = units.layout.fetch(units.coords, pool) if units.min_distance and units.coords is not None else None

    def draw() -> Iterator[list[int]]:
        rng = np.random.default_rng(21)
        for _ in range(number):
            chosen: list[int] = []
            free = np.ones(len(pool), bool)
            while len(chosen) < count and (len(chosen) < len(units.fixed) or free.any()):
                pick = len(chosen) if len(chosen) < len(units.fixed) else int(rng.choice(np.flatnonzero(free)))
                chosen.append(pick)
                free[pick] = False
                if coords is not None:
                    free &= ~(np.linalg.norm(coords - coords[pick], axis=1) < units.min_distance)
            if len(chosen) == count:
                yield chosen

    return pool, draw()
