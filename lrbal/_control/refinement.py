"""Lowering the closed-loop H2 norm from the pivots, on the reduced plant. Everything here is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from lrbal._base import Array, log
from lrbal._control.kernels import Gaussians
from lrbal._control.lqg import CannotStabilise, Design, Plant
from lrbal._control.problem import Problem, Reduction
from lrbal._parallel import tall
from lrbal._selection.constraints import Units
from lrbal._selection.pivoting import greedy

_RESTARTS = 6
_POOL, _SHORTLIST = 4000, 12


def cost_and_gradient(
    kernels: Gaussians, reduction: Reduction, positions: Sequence[Array], prices: Sequence[Array]
) -> tuple[float, list[Array]]:
    """H2² and its derivative by each position (Chen and Rowley 2011). Raises CannotStabilise."""
    comm, rows, slopes = kernels.geometry.states.comm, [], []
    for side, (centres, modes) in enumerate(zip(positions, reduction.modes)):
        columns = np.hstack([kernels.columns(centres, side == 0), *kernels.slopes(centres, side == 0)])
        own, *along_axes = tall.inner(columns, modes, comm).reshape(-1, len(centres), modes.shape[1])
        rows.append(own)
        slopes.append(np.array(along_axes))

    def differentiate() -> tuple[float, list[Array]]:
        design = Design.of(reduction.plant, rows, prices)
        pulls = [(rows[side] / prices[side][:, None]) @ design.sensitivity(side) for side in (0, 1)]
        return design.cost(), [
            -2 * np.einsum("kr,akr->ka", pull.conj(), slope).real for pull, slope in zip(pulls, slopes)
        ]

    return comm.decide(differentiate)


def descend(kernels: Gaussians, reduction: Reduction, start: Sequence[Array], prices: Sequence[Array]) -> list[Array]:
    """L-BFGS on the positions, and again from seeded disturbances of the best so far."""
    comm, dimension = kernels.geometry.states.comm, start[0].shape[1]

    def split(flat: Array) -> list[Array]:
        return np.split(flat.reshape(-1, dimension), [len(start[0])])

    def objective(flat: Array) -> tuple[float, Array]:
        try:
            cost, gradient = cost_and_gradient(kernels, reduction, split(flat), prices)
        except CannotStabilise:
            return 1e3, np.zeros_like(flat)
        return np.log(cost), np.vstack(gradient).ravel() / cost

    def search() -> Array:
        best, rng = np.vstack(start).ravel(), np.random.default_rng(42)
        low, high = (np.tile(bound, len(best) // dimension) for bound in bounds)
        lowest, guess = np.inf, best
        for attempt in range(1 + _RESTARTS):
            found = minimize(
                lambda flat: objective(comm.broadcast(flat)), guess, jac=True, bounds=list(zip(low, high)),
                method="L-BFGS-B", options={"ftol": 1e-7, "gtol": 1e-5, "maxfun": 100},
            )  # fmt: skip
            if found.fun < lowest:
                best, lowest = found.x, found.fun
            log.info("descent %d of %d: reduced H2 %.6g", attempt + 1, 1 + _RESTARTS, np.exp(lowest / 2))
            guess = np.clip(best + 1.5 * kernels.width * rng.standard_normal(len(best)), low, high)
        return best

    # Rank 0 runs the optimiser, and the others help with each evaluation until it sends None.
    bounds, result = kernels.bounds, None
    if comm.rank == 0:
        result = search()
        comm.broadcast(None)
    else:
        while (flat := comm.broadcast(result)) is not None:
            objective(flat)
    return split(comm.broadcast(result))  # type: ignore[arg-type]


class _Pool:
    """The units of one kind that exchange may use, on every rank: all, or the likeliest and a sample."""

    def __init__(self, problem: Problem, reduction: Reduction, units: Units, picks: list[int], side: int) -> None:
        good = greedy(
            units.modes, min(8 * len(picks), units.layout.size), units.layout, width=units.width, closed=units.closed
        )
        self.units = np.array(list(dict.fromkeys([*picks, *good, *units.sample(_POOL, seed=43).tolist()])))
        self.likely, self.fixed = len({*picks, *good}), len(units.fixed)
        layout, present = units.candidates.layout, units.present(self.units)
        everything = problem.ports[side](reduction.modes[side], True) / np.sqrt(problem.prices[side])[:, None]
        self.rows = np.zeros((*present.shape, everything.shape[1]), everything.dtype)
        self.members = np.full(present.shape, -1)
        self.members[present] = units.members(self.units)
        self.rows[present] = layout.fetch(everything, self.members[present])
        self.coords = None if units.coords is None else units.layout.fetch(units.coords, self.units)
        self.costs = np.zeros(len(self.units)) if units.costs is None else units.layout.fetch(units.costs, self.units)
        self.min_distance = units.min_distance

    def gram(self, chosen: list[int]) -> Array:
        rows = np.vstack(list(self.rows[chosen]))
        return rows.conj().T @ rows

    def alternatives(self, chosen: list[int], place: int, barred: Array, rng: np.random.Generator) -> Array:
        """What might replace one place: all that may, or some at growing distances and some far off."""
        free: Any = ~np.isin(self.members, barred).any(axis=1)
        free[chosen] = False
        for other in chosen[:place] + chosen[place + 1 :]:
            if self.min_distance and self.coords is not None:
                free &= ~(np.linalg.norm(self.coords - self.coords[other], axis=1) < self.min_distance)
        found = np.flatnonzero(free)
        if len(found) <= 2 * _SHORTLIST:
            return found
        features = self.rows.reshape(len(self.rows), -1) if self.coords is None else self.coords
        nearest = found[np.argsort(np.linalg.norm(features[found] - features[chosen[place]], axis=1), kind="stable")]
        ranks = np.r_[0, 1, np.geomspace(2, len(found) / 8, _SHORTLIST - 5) * rng.uniform(1, 1.5, _SHORTLIST - 5)]
        far = rng.permutation(found[found < self.likely])[:3]
        return np.unique(np.r_[nearest[ranks.astype(int)], far])


def exchange(
    problem: Problem, reduction: Reduction, units: Sequence[Units], picks: Sequence[list[int]], separate: bool
) -> list[list[int]]:
    """Move one place at a time while log H2², plus any costs, falls."""
    pools = [_Pool(problem, reduction, units[side], picks[side], side) for side in (0, 1)]
    found = problem.comm.decide(lambda: _exchange(reduction.plant, pools, [len(p) for p in picks], separate))
    return [pool.units[chosen].tolist() for pool, chosen in zip(pools, found)]


def _exchange(plant: Plant, pools: list[_Pool], counts: list[int], separate: bool) -> list[list[int]]:
    rng = np.random.default_rng(44)
    places = [(side, place) for side in (0, 1) for place in range(pools[side].fixed, counts[side])]

    def judge(chosen: list[list[int]], before: Design | None = None, side: int = 0) -> tuple[float, Design | None]:
        grams = [before.grams[k] if before and k != side else pools[k].gram(chosen[k]) for k in (0, 1)]
        try:
            design = Design(plant, grams, before)
        except CannotStabilise:
            return np.inf, None
        return np.log(design.cost()) + sum(pool.costs[c].sum() for pool, c in zip(pools, chosen)), design

    def moves(chosen: list[list[int]], side: int, place: int) -> list[list[list[int]]]:
        taken = pools[1 - side].members[chosen[1 - side]]
        found = pools[side].alternatives(chosen[side], place, taken[(taken >= 0) & separate], rng).tolist()
        return [[[*c[:place], new, *c[place + 1 :]] if k == side else c for k, c in enumerate(chosen)] for new in found]

    def improve(chosen: list[list[int]], sweeps: int) -> tuple[float, list[list[int]]]:
        value, design = judge(chosen)
        for _ in range(sweeps):
            before = value
            for side, place in places:
                for moved in moves(chosen, side, place):
                    if (tried := judge(moved, design, side))[0] < value - 1e-9:
                        (value, design), chosen = tried, moved
                log.info("exchange: objective %.6g", value)
            if not value < before - 1e-4:
                break
        return value, chosen

    best = improve([list(range(count)) for count in counts], 8)
    for _ in range(2 if places else 0):  # restarts, from a few random moves
        chosen = best[1]
        for k in rng.permutation(len(places))[:3]:
            options = moves(chosen, *places[k])
            chosen = options[rng.integers(len(options))] if options else chosen
        best = min(best, improve(chosen, 2), key=lambda result: result[0])
    return best[1]
