"""The reduced plants that places are chosen on. Everything here is collective.

Few disturbances do not excite all that the actuators can, and a cost of low rank does not see all that the sensors do.
The modes between those two then lack paths that a design with every candidate needs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrbal._base import Array
from lrbal._control.problem import SIZES, Problem, Truncation
from lrbal._model.forcing import Forcing
from lrbal._pair import SIDES, each_side

_MIXTURES = 12  # of many candidates, which stand for them all


@dataclass(frozen=True)
class Reductions:
    of_size: Callable[[int], Truncation]
    is_extended: bool  # by some candidates, as further inputs and outputs
    has_all_paths: bool  # so that nothing is missing once the modes run out


def with_candidates(problem: Problem) -> Reductions:
    dynamics = problem.dynamics
    lacking = each_side(lambda side: _lacks_paths(problem, side))
    ports = problem.candidates.map(lambda found: Forcing.from_root(found.reader))
    added = each_side(lambda side: lacking[side] and (ports[side].narrow or _needs_mixtures(problem)))
    has_all_paths = all(ports[side].narrow for side in SIDES if lacking[side])

    def columns(adjoint: bool) -> Array:
        port = ports[adjoint]
        if not added[adjoint]:
            return np.empty((dynamics.layout.local, 0))
        return port.columns(dynamics.layout) if port.narrow else port.noise(_MIXTURES, 71, dynamics.dtype)

    of_size = problem.reductions_including(each_side(columns)) if any(added) else problem.reduce
    return Reductions(of_size, any(added), has_all_paths)


def _needs_mixtures(problem: Problem) -> bool:
    """With a wide W or Q, the plant's own modes serve nearly as well, in a third of the memory, unless they are few."""
    return all(forcing.narrow for forcing in problem.forcings) or problem.reduce(SIZES[0]).plant.size < SIZES[0]


def _lacks_paths(problem: Problem, adjoint: bool) -> bool:
    """Whether the cost may miss what the sensors see, or the disturbances what the actuators drive."""
    is_filter = not problem.placed.adjoint  # whose subspace weighs every state
    if problem.dense or is_filter or not problem.placed[adjoint] or not problem.forcings.opposite(adjoint).narrow:
        return False
    condensation = problem.system.condensation
    is_own_port = problem.candidates[adjoint].reader is condensation.readers[adjoint]
    return not is_own_port or condensation.lqg_weights.opposite(adjoint) is not None
