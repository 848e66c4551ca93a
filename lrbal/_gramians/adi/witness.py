"""White noise that ADI has damped: it shows that no mode is unstable, and that the shifts have missed none.

No step shrinks the part of a residual along an unstable mode, and every other residual that takes the same steps
loses as much of each mode as the noise does. Neither depends on the units. Everything here is collective.
"""

import numpy as np
from scipy.special import chdtri

from lrbal._gramians.adi.driver import drive
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.job import Job
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.adi.sector import PASSED, BeyondPorts
from lrbal._gramians.saving import WITNESS_NAME, read_right_side
from lrbal._gramians.task import Task
from lrbal._model.dynamics import Dynamics
from lrbal._storage.archive import Archive

_CHANCE = 1e-6  # that the noise along a mode is below the goal from the start


def witness_goal(columns: int, real: bool, sides: int = 1) -> float:
    """For so many columns of standard normal noise, on each of so many sides."""
    numbers = columns * (1 if real else 2)
    return float(np.sqrt(chdtri(numbers, 1 - _CHANCE ** (1 / sides)) * columns / numbers))


WITNESS_GOAL = witness_goal(1, False)


def white_noise(
    dynamics: Dynamics, stored: Archive | None = None, goal: float = WITNESS_GOAL, without: BeyondPorts | None = None
) -> Residual:
    """A new witness, or the stored one. In format 1 the noise was white in other units."""
    goal *= PASSED if without else 1
    if stored is not None and stored.version > 1 and WITNESS_NAME in stored:
        return Residual(dynamics, read_right_side(dynamics, stored, WITNESS_NAME, False), False, goal)
    noise = dynamics.layout.random(2 if dynamics.is_real else 1, 14 + len(dynamics.unstable), dynamics.dtype)
    R = dynamics.admissible(noise)
    if without:
        without.filter(dynamics, R)
    return Residual(dynamics, R, False, goal)


def certified(task: Task) -> Dynamics:
    """The task's dynamics without any unstable mode."""
    if task.dynamics.certified:
        return task.dynamics

    def start(dynamics: Dynamics, stored: Archive | None) -> Job:
        return Job([], white_noise(dynamics, stored))

    terms = Terms("stability", task.settings.max_steps)
    dynamics, _ = drive(start, task.dynamics, terms, task.checkpoint, "stability").result()
    return dynamics
