"""What the subspaces of a plant share: their modes, and the responses of the places. All is collective."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrbal._base import Array
from lrbal._gramians.adi.driver import shrink
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.task import Task
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import machine, tall

SMALLEST_HSV = 1e-11  # of the largest; modes below are too inexact for a stable reduced plant
EMPHASIS = 30.0  # of a chosen place, over the strongest disturbance or cost


class Modes(NamedTuple):
    """Stable modes in the scaled units, the most important first."""

    vectors: Pair[Array]
    exact: bool  # whether those left out do not matter at all
    faint: int | None = None  # if they have run out: so many last ones reach ten times the HSVs that are left out


@machine.one_thread()
def respond(task: Task, starts: Pair[Array], goal: float, sinks: Pair[Callable[[Array], None]]) -> None:
    """Give each side's sink the blocks of a factor of the gramian of its columns."""
    dynamics = task.dynamics
    sizes = starts.map(lambda R: tall.norm(R, dynamics.comm))
    residuals = [
        Residual(dynamics, starts[side], side, goal * sizes[side], sinks[side]) for side in SIDES if sizes[side]
    ]
    shrink(residuals, dynamics, Terms("responses of the places", task.settings.max_steps))


def emphasised(task: Task, columns: Pair[Array]) -> Pair[Array]:
    lengths = task.forcings.map(lambda forcing: EMPHASIS * strength(forcing, task.dynamics))
    return each_side(lambda side: unit_columns(columns[side], task.dynamics) * lengths[side])


def unit_columns(M: Array, dynamics: Dynamics) -> Array:
    return M / nonzero(tall.column_norms(M, dynamics.comm))


def nonzero(lengths: Array) -> Array:
    return np.where(lengths > 0, lengths, 1)


def strength(forcing: Forcing, dynamics: Dynamics) -> float:
    """‖B‖, or ‖C‖, roughly."""
    X = dynamics.layout.random(2, seed=40)
    for _ in range(2):
        X = forcing.gram(X / (tall.norm(X, dynamics.comm) or 1))
    return float(np.sqrt(tall.norm(X, dynamics.comm))) or 1.0
