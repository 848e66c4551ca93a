"""Closed-loop placement from end to end."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from lrbal._balancing import methods
from lrbal._base import Array, InputError, warn
from lrbal._control import refinement
from lrbal._control.design import settled_design
from lrbal._control.lqg import unstable_eigenvalues
from lrbal._control.performance import performance
from lrbal._control.problem import LQG, Problem, Reduction
from lrbal._gramians.hankel import Order
from lrbal._parallel import machine, tall
from lrbal._selection.placement import KINDS, Placement
from lrbal._selection.request import Choice, Request
from lrbal._storage.checkpoint import Checkpoint
from lrbal._system import System


def place_in_closed_loop(
    source: System, request: Request, order: Order, lqg: LQG, settings: methods.Settings
) -> Placement:
    """Collective."""
    if not all(request.counts):
        raise InputError("a closed loop needs both sensors and actuators; give both.")
    checkpoint = Checkpoint(settings.checkpoint, source._comm, lambda: methods.identity(source))
    threads = nullcontext() if settings.method == "dense" and source.n > 300 else machine.one_thread()
    with checkpoint.catching_signals(), threads, methods.opened(source, settings) as dynamics:
        problem = Problem(dynamics, lqg, request.candidates, settings, checkpoint)
        reduction, balancing = settled_design(problem, order)
        choices = request.choose(balancing, None)
        result, positions = performance(problem, [c.units.members(c.picks) for c in choices]), None
        if request.refine:
            better, moved = _refined(problem, reduction, choices, request.separate)
            # The search ran on a reduced plant, so the full one has the last word.
            if (refined := performance(problem, [c.units.members(c.picks) for c in better], moved)).h2 < result.h2:
                choices, result, positions = better, refined, moved
        unstable = dynamics.eigenvalues
        if problem.dense:
            unstable = problem.comm.decide(lambda: unstable_eigenvalues(reduction.plant.A, source.dt))
    if result.controller is None:
        warn("these sensors and actuators cannot stabilise the plant: an unstable mode is out of their reach.")
    places = [choice.places(balancing, kind) for choice, kind in zip(choices, KINDS)]
    if positions is not None:
        places = [replace(found, coords=at) for found, at in zip(places, positions)]
    return Placement(balancing, unstable, (places[0], places[1]), request.candidates, result.h2, result.controller)


def _refined(
    problem: Problem, reduction: Reduction, choices: list[Choice], separate: bool
) -> tuple[list[Choice], list[Array] | None]:
    """Better choices, and their true positions if those are off the grid."""
    comm, layout, kernels = problem.comm, problem.dynamics.layout, problem.kernels
    uniform = all(comm.max(p.max(initial=0)) == comm.min(p.min(initial=np.inf)) for p in problem.prices)
    if kernels is None or separate or not uniform or not all(choice.units.free for choice in choices):
        picks = refinement.exchange(
            problem, reduction, [c.units for c in choices], [c.picks for c in choices], separate
        )
        return [Choice(choice.units, chosen, None) for choice, chosen in zip(choices, picks)], None
    start = [layout.fetch(kernels.coords, choice.picks) for choice in choices]
    prices = [layout.fetch(price, choice.picks) for price, choice in zip(problem.prices, choices)]
    positions = refinement.descend(kernels, reduction, start, prices)

    def nearest(centre: Array) -> int:
        squares = tall.row_squares(kernels.coords - centre)
        here = (squares.min(), layout.start + int(squares.argmin())) if len(squares) else (np.inf, 0)
        return min(comm.allgather(here))[1]

    return [Choice(c.units, [nearest(x) for x in at], None) for c, at in zip(choices, positions)], positions
