"""The subspace that a plant is reduced on. It is found once, and then only extended. All is collective.

Its modes lead from the disturbances to the cost. High-gain feedback also needs the paths through its own sensors and
actuators, which the discarded modes would otherwise couple, so the chosen ones are added as outputs and inputs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

from lrbal import _methods
from lrbal._backends.operators import Dense, Function
from lrbal._base import Array, ConvergenceError, log
from lrbal._control.factored import Factored, HalfFactored
from lrbal._control.growing import Growing
from lrbal._control.plant_modes import Modes, strength
from lrbal._gramians.dense.full_factors import state_space
from lrbal._gramians.task import Task, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._pair import Pair
from lrbal._parallel import tall

_EVERY_STATE = 0.03  # its weight for a filter, over that of the cost's strongest direction


class Subspace(Protocol):
    method: str
    dynamics: Dynamics  # without the modes that were split off

    def modes(self, count: int) -> Modes:
        """Up to `count` of them, for the disturbances and the cost alone."""

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        """The same with these admissible columns of B and of C*. It holds until the next call."""

    def paused(self) -> Callable[[Task], "Subspace"]:
        """What makes it again at little cost, and holds no solver. That takes its task, on the deflated dynamics."""


class Pause(NamedTuple):
    """A subspace whose model has been closed."""

    resume: Callable[[Task], Subspace]
    unstable: Pair[Array]  # bases
    proved_stable: bool

    @classmethod
    def of(cls, subspace: Subspace) -> "Pause":
        return cls(subspace.paused(), subspace.dynamics.unstable.bases, subspace.dynamics.proved_stable)


def find_subspace(task: Task, for_a_filter: bool, pause: Pause | None = None) -> Subspace:
    """The unstable and the marginal modes are split off. The forcings are in the user's units.

    A filter gives every state, so its modes must hold at all of them: the cost then weighs each a little, and no few
    columns stand for the disturbances.
    """
    dynamics, asked = task.dynamics, task.settings.method
    if for_a_filter:
        task = replace(task, forcings=task.forcings.replaced(True, _on_every_state(task.forcings.adjoint, dynamics)))
    if pause is not None:
        dynamics = replace(dynamics.deflated(*pause.unstable), proved_stable=pause.proved_stable)
        return pause.resume(task.on(dynamics))
    wide = task.forcings.direct.narrow
    if asked in ("auto", "adi") and wide != task.forcings.adjoint.narrow and (wide or not for_a_filter):
        sketch = Forcing.from_root(Dense(task.forcings[wide].noise(1, 61, dynamics.dtype), dynamics.layout))
        sketched = replace(task, forcings=task.forcings.replaced(wide, sketch), order=replace(task.order, rank=1))
        found, method = _methods.gramians(_named(sketched), "adi")
        if found.gramians.complete:
            return HalfFactored(task, found, method)
    elif (_methods.iterative(task.forcings) if asked == "auto" else asked) == "adi":
        found, method = _methods.gramians(_named(task), "adi")
        if found.gramians.complete:
            return Factored(task, found, method)
    try:
        return Growing(_named(task))
    except Unsettled as failure:
        if asked != "auto" or not _methods.has_last_resort(dynamics):
            raise ConvergenceError(str(failure)) from None
    log.info("the projection gives up")
    return Factored(task, *_methods.gramians(task, "dense"))


def _named(task: Task) -> Task:
    """Other forcings are saved under another name."""
    if task.checkpoint.folder is None:
        return task
    noise = task.dynamics.layout.random(1, seed=41)
    sizes = task.forcings.map(lambda forcing: tall.norm(forcing.gram(noise), task.dynamics.comm))
    return replace(task, checkpoint=task.checkpoint.named("-".join(f"{size:.9e}" for size in sizes)))


def _on_every_state(cost: Forcing, dynamics: Dynamics) -> Forcing:
    layout, differential = dynamics.layout, dynamics.algebraic.differential
    if not cost.narrow and dynamics.comm.all(cost.gram(layout.random(1, seed=63))[differential].all()):
        return cost
    size = strength(cost.in_units(dynamics.scaling, True), dynamics)
    each = dynamics.scaling.to_state(_EVERY_STATE * size * differential, False)

    def rough_root(X: Array, _: bool) -> Array:
        return cost.gram(dynamics.scaling.from_state(X, False)) / size + each * X

    return Forcing(
        lambda X: cost.gram(X) + each**2 * X, rough_root=Function(rough_root, layout, layout, not dynamics.is_real)
    )


class Whole:
    """All finite modes, the unstable ones among them, in no order."""

    method = "dense"

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self._modes = dynamics, Modes(state_space(dynamics), True)

    def modes(self, count: int) -> Modes:
        return self._modes

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        return self.modes

    def paused(self) -> Callable[[Task], "Whole"]:
        return lambda task: Whole(task.dynamics)
