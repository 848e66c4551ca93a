"""The method of Manohar, Kutz and Brunton: balance the LQG controller that has every candidate."""

from dataclasses import replace

import numpy as np

from lrbal._balancing.methods import Settings, balance_system
from lrbal._balancing.result import Balancing, Candidates, Side
from lrbal._base import Array, ConvergenceError, InputError, log
from lrbal._control.lqg import CannotStabilise, Design
from lrbal._control.problem import Problem, Reduction
from lrbal._gramians.hankel import Order
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._selection.evidence import log_determinant
from lrbal._selection.pivoting import greedy
from lrbal._system import System

# The sizes of the reduced plant. Each is judged by comparing it with its first three quarters.
SIZES = (48, 96, 192, 384)


def settled_design(problem: Problem, order: Order) -> tuple[Reduction, Balancing]:
    """The controller's balancing, on a reduced plant that is large enough for it. Collective."""
    for size in (size for size in SIZES if size >= min(3 * (order.rank or 0), SIZES[-1])):
        reduction = problem.reduce(size)
        rows = [port(modes, True) for port, modes in zip(problem.ports, reduction.modes)]
        rank = len(reduction.plant.A)
        balancing = _controller_balancing(problem, reduction, rows, rank, order)
        if reduction.exact or _agree(balancing, _controller_balancing(problem, reduction, rows, 3 * rank // 4, order)):
            return reduction, balancing
        log.info("the placement has not settled with %d plant modes", rank)
    raise ConvergenceError(
        f"the placement has not settled with {SIZES[-1]} plant modes. Ask for fewer places, or raise the sensor "
        "noise V, which makes fine scales matter less."
    )


def _agree(fine: Balancing, coarse: Balancing) -> bool:
    """Whether the coarse pivots do as well as the fine ones. Indices would differ between mirror images."""
    count = min(fine.rank - len(fine.unstable), len(coarse.hsv))
    if not np.allclose(fine.hsv[:count], coarse.hsv[:count], rtol=0.01, atol=1e-4 * fine.hsv.max(initial=0)):
        return False
    for side in (0, 1):
        found = [balancing._sides[side].candidates["io"] for balancing in (fine, coarse)]
        layout = found[0].layout
        picks = [greedy(candidates.modes, min(fine.rank, layout.size), layout) for candidates in found]
        own, other = (log_determinant(layout.fetch(found[0].modes, chosen)) for chosen in picks)
        if layout.comm.any(abs(own - other) > 0.02 * fine.rank):
            return False
    return True


def _controller_balancing(
    problem: Problem, reduction: Reduction, rows: list[Array], size: int, order: Order
) -> Balancing:
    """The controller (A − B F − L C, L, −F) reads the sensors, so they are rows of L* Φ; actuators of F Ψ."""
    comm, plant = problem.comm, reduction.plant.truncated(size)
    rows = [M[:, :size] for M in rows]
    scaled = [M / price[:, None] for M, price in zip(rows, problem.prices)]
    counted = [M * np.reshape(share, (-1, 1)) for M, share in zip(scaled, problem.shares)]
    grams = [tall.inner(*pair, comm) for pair in zip(rows, counted)]
    signals = [tall.inner(*pair, comm) for pair in zip(scaled, counted)]
    coupling = None
    if (D := problem.feedthrough()) is not None:
        C, B = (port.columns.gather(M) for port, M in zip(problem.ports, scaled))
        coupling = C.conj().T @ D @ B

    def design() -> tuple[list[Array], Balancing]:
        try:
            found = Design(plant, grams)
        except CannotStabilise:
            raise InputError(
                "even all candidates together cannot stabilise the plant: an unstable or marginal mode is out of "
                "their reach, or of Q's or W's. Add candidates (--candidates states), or give other LQG weights."
            ) from None
        L, F = (K.conj().T @ tall.hermitian_root(G) for K, G in zip(found.gains, signals))
        controller = System(found.state_matrix(coupling), L, F.conj().T, dt=plant.dt, comm=Comm())
        return found.gains, balance_system(controller, order, Settings("dense"))

    gains, small = comm.decide(design)
    lifted = []
    for side in (0, 1):
        states = small._sides[1 - side].candidates["states"]
        modes, factor = (scaled[side] @ (gains[side] @ X) for X in (states.modes, states.factor))
        lifted.append(
            Candidates(problem.ports[side].columns, modes, factor, problem.coords[side], problem.labels[side])
        )
    sides = [
        Side(
            reduction.modes[side][:, :size] @ small._sides[side].modes,
            problem.dynamics.layout,
            lifted[1 - side].modes * (1 if side else -1),
            lifted[1 - side].layout,
            dict.fromkeys(("io", "states"), lifted[side]),
        )
        for side in (0, 1)
    ]
    return replace(
        small,
        error_bound=small.error_bound if reduction.exact else None,
        method=problem.method,
        backend=problem.dynamics.backend,
        _sides=(sides[0], sides[1]),
        _closed_loop=True,
    )
