"""The stability of a controller on the full plant, which owes nothing to the design. Everything here is collective.

The plant is balanced from the actuators to the sensors, with all its rates raised by −σ. That finds every mode to the
right of the line Re s = σ, even one that the places miss, and bounds the error of the rest there. So the eigenvalues of
the small loop to the right of that line are all that the full loop has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lrbal import _methods
from lrbal._backends.operators import Dense
from lrbal._balancing.square_root import balanced_modes
from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, ConvergenceError, InputError, log, warn
from lrbal._control import whole_state
from lrbal._control.problem import SIZES, Problem
from lrbal._control.riccati import h
from lrbal._control.small_loop import around_rates, closed, growth_rates, peak_gain, with_feedthrough
from lrbal._control.small_plant import held
from lrbal._control.wiring import Setup, Wired, Wiring
from lrbal._gramians.adi.unstable_search import examine
from lrbal._gramians.task import Task
from lrbal._model.condensation import Unchanged
from lrbal._model.dynamics import Dynamics
from lrbal._model.opened import Opened
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._settings import Order, Settings
from lrbal._storage.checkpoint import Checkpoint

_BEYOND = 0.05  # of the expected growth: how far to its left the line is drawn
_NEAREST = 1e-9  # of the plant's typical rate: the least distance of that line from a mode on the axis
_FASTEST_STEP = 1e-2  # in discrete time, no line is drawn beyond modes that shrink to this share in a step
_LINES = 3  # that are drawn, further and further left
_RETREAT = 8  # by which a line moves towards the axis, if the plant cannot be balanced on it
_OF_MEMORY = 0.5  # the design's subspace is still held
_SMALLEST_HSV = 1e-10  # of the largest
_UNTOUCHED = 1e-8  # by which the loop may move a mode that it does not reach


class Margins(NamedTuple):
    growth: float
    sensitivity_peak: float | None  # None without sensors, and for an unstable loop
    takes: Callable[[StateSpace], bool | None] | None = None  # as in `Loop`


def margins(problem: Problem, columns: Pair[Array], wired: Wired, small: StateSpace, K: StateSpace) -> Margins:
    """Of the controller K, which is `small` on the modes of `wired`. The columns are C* and B."""
    comm, (C, B_adjoint) = problem.comm, wired.ports()
    D, plant = wired.D, wired.plant
    if not problem.placed.direct:  # the gain is a sensor, whose readings are the inputs
        columns, C, D = whole_state.with_gain(problem, columns, K), small.D, np.zeros((len(K.D),) * 2)
        K = StateSpace(K.A, K.B[:, : len(D)], K.C, np.eye(len(D)), K.dt)
    loop = _Loop(K, D, wired.rate, plant.period, problem.placed.direct)
    model = StateSpace(plant.A, h(B_adjoint), C, D, plant.dt)
    if problem.dense:
        return _with_test(comm.decide(lambda: loop.margins(model)), loop, _Model(model, 0.0, None), False)
    growth = comm.decide(lambda: loop.growth(model))
    for _ in range(_LINES):
        line = max(growth - _BEYOND * abs(growth) - _NEAREST * _typical_rate(problem), _leftmost(plant.dt))
        checked, reached = _on_a_line_near(problem, columns, line, model, loop)
        model = checked.model
        growth = comm.decide(lambda: loop.growth(model, problem.settings.assume_stable))
        if growth > reached or reached > line or line == _leftmost(plant.dt):
            break
    if growth <= reached and reached != _leftmost(plant.dt):
        if reached >= 0:
            raise ConvergenceError("the full closed loop is too near to instability to tell; change R or V.")
        warn(f"the closed loop is stable, but its growth is only estimated; it is at most {reached:.3g}.")
    assumed = problem.settings.assume_stable
    return _with_test(comm.decide(lambda: loop.margins(model, assumed)), loop, checked, assumed)


def is_stabilised(problem: Problem, setup: Setup, K: StateSpace) -> bool:
    """By a controller for these places that was designed on another plant."""
    if not problem.placed.direct and K.D.shape[1] != problem.system.condensation.original.states.size:
        return False
    wiring, reduction = Wiring(problem, setup), problem.reduce(SIZES[0])
    small = whole_state.on_modes(problem, reduction, K)
    return margins(problem, wiring.columns, wiring.on(reduction), small, K).growth < 0


class _Model(NamedTuple):
    """Of the plant, with a bound on its error between the ports over their `sizes`, unless it is exact."""

    model: StateSpace
    error: float
    sizes: Pair[Array] | None


def _with_test(found: Margins, loop: "_Loop", plant: _Model, ignores_hidden: bool) -> Margins:
    """The model of a stable loop holds on the axis, so it serves any controller that reads the same sensors."""
    return (
        found._replace(takes=partial(loop.takes, plant, ignores_hidden))
        if loop.has_sensors and found.growth < 0
        else found
    )


def _typical_rate(problem: Problem) -> float:
    return problem.dynamics.spectrum.rate / (problem.dynamics.model.dt or 1)


def _leftmost(dt: float | None) -> float:
    return np.log(_FASTEST_STEP) / dt if dt else -np.inf


@dataclass(frozen=True)
class _Loop:
    """Around any small model of the plant, on one rank."""

    K: StateSpace
    D: Array
    rate: Array | None
    period: float | None
    has_sensors: bool

    def closed(self, model: StateSpace) -> Pair[StateSpace]:
        if self.period:
            step, integral, _ = held(model.A, np.zeros_like(model.A), self.period)
            model = replace(model, A=step, B=integral @ model.B, dt=self.period)
        model = with_feedthrough(model, self.D, bool(self.period))
        if self.rate is None:
            return closed(model, self.K)
        readings, inputs = closed(model, around_rates(self.K, self.rate))
        added = self.rate @ inputs.C  # u' is the rate of C x
        return Pair(replace(readings, C=readings.C + added @ inputs.A, D=readings.D + added @ inputs.B), inputs)

    def growth(self, model: StateSpace, ignores_hidden: bool = False) -> float:
        """With `ignores_hidden`, a mode that does not decay is left out if the loop does not touch it."""
        rates = growth_rates(self.closed(model).direct.A, self.K.dt)
        if ignores_hidden and model.A.size:
            own, rounding = growth_rates(model.A, model.dt), _UNTOUCHED * la.norm(model.A, 1) / (model.dt or 1)
            rates = rates[(rates < -rounding) | (abs(rates[:, None] - own).min(axis=1) > rounding)]
        return float(rates.max(initial=-np.inf))

    def margins(self, model: StateSpace, ignores_hidden: bool = False) -> Margins:
        growth = self.growth(model, ignores_hidden)
        return Margins(growth, peak_gain(self.closed(model).direct) if self.has_sensors and growth < 0 else None)

    def takes(self, plant: _Model, ignores_hidden: bool, K: StateSpace) -> bool | None:
        """Whether it is stable with that controller in place of its own. None if the model's error leaves that open."""
        other = replace(self, K=K)
        if K.dt != self.K.dt or not other.growth(plant.model, ignores_hidden) < 0:
            return False
        return other.survives(*plant) or None

    def survives(self, model: StateSpace, error: float, sizes: Pair[Array] | None) -> bool:
        """Whether no error of that size in the response between the ports over their `sizes` can destabilise it."""
        if sizes is None:
            return True
        A, B, C, D = inputs = self.closed(model).adjoint
        weights = sizes.adjoint[:, None]
        return (
            error * peak_gain(StateSpace(A, B * sizes.direct, weights * C, weights * D * sizes.direct, inputs.dt)) < 1
        )


def _on_a_line_near(
    problem: Problem, columns: Pair[Array], line: float, expected: StateSpace, loop: _Loop
) -> tuple[_Model, float]:
    """A model that holds to the right of a line, and that line. Left of the axis, a flow may amplify too much."""
    for reached in (line, line / _RETREAT):
        try:
            model, error, sizes = _right_of(problem, columns, reached, expected)
        except (ConvergenceError, InputError) as failure:
            reason = str(failure)
            continue
        if problem.comm.decide(lambda: loop.growth(model) >= 0 or loop.survives(model, error, sizes)):
            return _Model(model, error, sizes), reached
        reason = "its gain is too high for double precision. Raise the sensor noise V or the input cost R."
    raise ConvergenceError(f"the stability of the full closed loop could not be checked: {reason}")


def _right_of(
    problem: Problem, columns: Pair[Array], line: float, expected: StateSpace
) -> tuple[StateSpace, float, Pair[Array]]:
    """The model, and a bound on its error between the ports over their sizes, which are given too."""
    model, comm, known = problem.system.model, problem.comm, problem.dynamics
    log.info("checking the full closed loop for modes that grow faster than %.3g", line)
    sizes = each_side(lambda side: tall.column_norms(known.scaling.to_right_side(columns[side], not side), comm))
    sizes = sizes.map(lambda own: np.where(own > 0, own, 1))
    C_adjoint, B = each_side(lambda side: Dense(columns[side] / sizes[side], model.states))
    narrow = replace(model, B=B, C_adjoint=C_adjoint, D=None, gaussians=None).less_growth(line)
    asked = problem.settings
    settings = Settings("adi" if asked.method == "adi" else "auto", asked.backend, asked.memory, asked.max_steps)
    with Opened(Unchanged(narrow), settings) as system:
        settings = replace(settings, memory=_OF_MEMORY * asked.budget(comm))
        dynamics, method = system.dynamics, _methods.choose(system, settings)
        if method != "dense":
            dynamics = _with_a_head_start(dynamics, known, expected, line)
        order, forcings = Order(1, at_least_unstable=True, at_most_all=True), system.ports.forcings
        (dynamics, found), _ = _methods.gramians(
            Task(dynamics, forcings, order, settings, Checkpoint(None, comm)), method
        )
        if not found.complete:
            raise ConvergenceError("the plant could not be balanced with an error bound; try `method='dense'`.")
        count = int(np.sum(found.hsv > _SMALLEST_HSV * found.hsv.max(initial=0)))
        modes = (
            balanced_modes(dynamics, forcings, found, count)[0]
            if count + len(dynamics.unstable)
            else dynamics.unstable.bases
        )
    modes = Pair(modes.direct, tall.biorthogonal(modes.adjoint, model.E(modes.direct), comm))
    A, slow = tall.inner(modes.adjoint, model.A(modes.direct), comm), len(dynamics.unstable)
    size = comm.decide(lambda: _sound_size(A, slow, line, model.dt))
    C, B_adjoint = each_side(lambda side: tall.inner(columns[side], modes[side][:, :size], comm))
    error = 2 * found.hsv[size - slow :].sum() * (np.exp(line * model.dt) if model.dt and line > 0 else 1)
    return StateSpace(A[:size, :size], h(B_adjoint), C, expected.D, model.dt), float(error), sizes


def _sound_size(A: Array, slow: int, line: float, dt: float | None) -> int:
    """Without the last modes, if rounding has put their poles to the right of the line."""
    size = len(A)
    while size > slow and growth_rates(A[slow:size, slow:size], dt).max() >= line:
        size -= 1
    return size


def _with_a_head_start(dynamics: Dynamics, known: Dynamics, expected: StateSpace, line: float) -> Dynamics:
    """Without the modes right of the line that are known or expected, which ADI would take longer to come upon."""
    dt = expected.dt

    def in_new_units(adjoint: bool) -> Array:
        return dynamics.scaling.to_state(known.scaling.from_state(known.unstable.bases[adjoint], adjoint), adjoint)

    def moved(values: Array) -> Array:
        """As the new dynamics have them."""
        scaled = values * np.exp(-line * dt) if dt else values - line
        return (scaled - 1) / (scaled + 1) if dt else scaled

    if line < 0:
        dynamics = dynamics.deflated(*each_side(in_new_units))
    if dynamics.certified:
        return dynamics
    hints = moved(dynamics.comm.decide(lambda: la.eigvals(expected.A)))
    hints = hints[(hints.real > 0) & ((hints.imag >= 0) | (not dynamics.is_real))]
    for value in moved(known.unstable.eigenvalues) if line < 0 else ():
        hints = hints[abs(hints - value) > _BEYOND * value.real]
    while len(hints):
        hint = complex(hints[np.argmax(hints.real)])
        dynamics, near = examine(dynamics, hint)
        hints = hints[dynamics.comm.broadcast(abs(hints - hint) > abs(near - hint).max(initial=0))]
    return dynamics
