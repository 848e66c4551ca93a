"""The closed-loop H2 norm of a placement for the full system, and its controller."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrbal._backends.operators import Dense
from lrbal._balancing.result import StateSpace
from lrbal._base import Array, ConvergenceError, log
from lrbal._control.design import SIZES
from lrbal._control.lqg import CannotStabilise, Design, Plant, is_stable
from lrbal._control.problem import Problem
from lrbal._parallel import tall


@dataclass(frozen=True)
class Performance:
    h2: float
    controller: StateSpace | None


def performance(problem: Problem, indices: Sequence[Array], positions: Sequence[Array] | None = None) -> Performance:
    """For the given candidates, or for kernels at the given positions. Collective.

    The plant is reduced anew with these sensors and actuators among its outputs and inputs. Otherwise
    the discarded modes would couple the two, and could destabilise the loop.
    """
    comm, dynamics = problem.comm, problem.dynamics
    if positions is not None and problem.kernels is not None:
        columns = [problem.kernels.columns(centres, side == 0) for side, centres in enumerate(positions)]
    else:
        columns = [problem.columns(side, chosen) for side, chosen in enumerate(indices)]
    prices = [port.columns.fetch(price, chosen) for port, price, chosen in zip(problem.ports, problem.prices, indices)]
    D = np.zeros((len(indices[0]), len(indices[1])))
    if (whole := problem.feedthrough()) is not None:
        D = whole[np.ix_(*indices)]
    elif dynamics.algebraic.index:
        D = dynamics.algebraic.feedthrough(*(Dense(M, dynamics.layout) for M in columns[::-1]))

    for size in SIZES:
        reduction = problem.reduce(size, columns)
        rows = [tall.inner(M, modes, comm) for M, modes in zip(columns, reduction.modes)]
        cost, coarse, controller = comm.decide(lambda: _judge(reduction.plant, rows, prices, D, reduction.exact))
        if cost == np.inf or _unreached(problem, columns):
            return Performance(np.inf, None)
        if coarse < np.inf:
            total = cost + problem.discarded(reduction, cost)
            if comm.all(abs(coarse - cost) <= 0.01 * total):
                return Performance(float(np.sqrt(total)), controller)
        log.info("the H2 norm has not settled with %d plant modes", size)
    raise ConvergenceError(
        f"the closed-loop H2 norm has not settled with {SIZES[-1]} plant modes: the loop depends on very fine "
        "scales. Raise the sensor noise V or the input cost R."
    )


def _unreached(problem: Problem, columns: Sequence[Array]) -> bool:
    """Whether the sensors or the actuators touch the unstable modes only through rounding."""
    comm, modes = problem.comm, problem.dynamics.unstable
    return bool(modes[0].shape[1]) and any(
        tall.norm(M, comm) * tall.norm(X, comm) * 1e-11 >= np.linalg.norm(tall.inner(M, X, comm))
        for M, X in zip(columns, modes)
    )


def _judge(
    plant: Plant, rows: Sequence[Array], prices: Sequence[Array], D: Array, exact: bool
) -> tuple[float, float, StateSpace | None]:
    """H2², the same from three quarters of the modes if that controller works too, and the controller."""
    try:
        design = Design.of(plant, rows, prices)
    except CannotStabilise:
        return np.inf, np.inf, None
    cost, controller = design.cost(), design.controller(rows, prices, D)
    if exact:
        return cost, cost, controller
    rank = max(3 * len(plant.A) // 4, plant.unstable)
    fewer = [M[:, :rank] for M in rows]
    try:
        coarse = Design.of(plant.truncated(rank), fewer, prices)
    except CannotStabilise:
        return cost, np.inf, controller
    K, C, B = coarse.controller(fewer, prices, D), rows[0], rows[1].conj().T
    stable = is_stable(np.block([[plant.A, B @ K.C], [K.B @ C, K.A + K.B @ D @ K.C]]), plant.dt)
    return cost, coarse.cost() + plant.lost_by_truncating(rank) if stable else np.inf, controller
