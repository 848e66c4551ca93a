"""The controller that the user gets, with its figures on the full plant. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np

from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, log, warn
from lrbal._control import whole_state
from lrbal._control.discarded import discarded_cost, discarded_variances, grows_with_the_grid
from lrbal._control.fewest_states import fewest_states
from lrbal._control.full_loop import margins
from lrbal._control.lqg import Design
from lrbal._control.performance import Performance, performance
from lrbal._control.problem import SIZES, Problem
from lrbal._control.riccati import is_stable
from lrbal._control.small_loop import cost_of, filter_error
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._selection.places import Loop

_SIMPLER = 1.005**2  # H2² of the controller that is returned, over that of the best
_SIMPLER_FILTER = 1.001**2  # the same for a filter, whose H2 is the error that sensors are compared by
_BELOW_THE_BEST = 1e-4  # of H2²: a controller that seems better than the best by more shows only rounding
_FRAGILE = 5  # a sensitivity at which an error of a fifth in the plant's response can destabilise the loop
_KNOWN_EXACTLY = 1e-10  # of the largest variance of a state's error


def designed_loop(problem: Problem, best: Performance, target: float | None) -> tuple[Loop, Performance]:
    """With the performance that it rests on, which is another if the full plant needed more modes.

    A filter's error stays within the `target`, if that of the best filter does.
    """
    while True:
        states = None if problem.placed.adjoint else _States.of(problem, best)
        most = (_SIMPLER if states is None else _SIMPLER_FILTER) * best.h2**2
        if target and best.h2 <= (allowed := target * _root_mean_square(best, problem.comm)):
            most = min(most, allowed**2)
        K, cost = _simplest(problem, best, most - best.discarded, states)
        loop = _checked(problem, replace(best, controller=K, cost=cost), states)
        if loop.controller is not None:
            fewer = np.sqrt(problem.comm.decide(best.with_fewer_places))
            return replace(loop, h2_curve=np.r_[np.maximum(fewer, loop.h2), loop.h2], h2_full_order=best.h2), best
        log.info("the controller from %d modes does not stabilise the full plant", best.wired.plant.size)
        finer = performance(problem, best.setup, beyond=best.size)
        assert finer is not None
        best = finer


def given_loop(problem: Problem, found: Performance, given: StateSpace) -> Loop:
    passes_noise = problem.placed.direct and given.dt is None and given.D.any()
    while True:
        loop = _checked(problem, found, None if problem.placed.adjoint else _States.of(problem, found), given)
        if loop.controller is None or loop.h2 < np.inf or passes_noise:
            break
        finer = performance(problem, found.setup, given, beyond=found.size)  # only the truncation was unstable
        assert finer is not None
        found = finer
    if passes_noise:
        warn("this controller's D passes white noise straight on, so H2 is infinite; give one that rolls off.")
    elif loop.controller is None and problem.placed.adjoint:
        warn(f"this controller does not stabilise the plant: a mode of the loop grows at the rate {loop.growth:.3g}.")
    elif loop.controller is None:
        warn("this filter's error grows without bound: it is unstable, or does not match the plant's unstable modes.")
    return loop


def relative_error(found: Performance, comm: Comm) -> float:
    """Of a filter after any failure, over the RMS of the output of a stable plant."""
    return found.worst_h2 / _root_mean_square(found, comm)


def _root_mean_square(found: Performance, comm: Comm) -> float:
    return float(np.sqrt(comm.decide(found.wired.plant.variance) + found.discarded)) or 1.0


@dataclass(frozen=True)
class _States:
    """This rank's rows of a filter's modes in the user's states, and the variances of what they leave out."""

    modes: Array
    rest: Array

    @classmethod
    def of(cls, problem: Problem, found: Performance) -> "_States":
        assert found.reduction is not None
        modes = problem.system.condensation.lift(found.reduction.modes.direct, False)
        return cls(modes, discarded_variances(problem, found.reduction))

    def variances(self, error: Array) -> Array:
        """For an error with that covariance in the modes."""
        variances, root = self.rest.copy(), tall.hermitian_root(error)
        for rows in tall.chunks(*self.modes.shape):
            variances[rows] += tall.row_squares(self.modes[rows] @ root)
        return variances

    def relative(self, problem: Problem, error: Array) -> tuple[Array, float]:
        """N and c, for which tr(N Σ) + c is the states' mean of their variance with Σ over that with `error`."""
        variances, comm = self.variances(error), problem.comm
        counted = variances > _KNOWN_EXACTLY * comm.max(variances.max(initial=0))
        weights = np.divide(1, variances * comm.count(counted), out=np.zeros_like(variances), where=counted)
        return tall.inner(self.modes, weights[:, None] * self.modes, comm), float(comm.sum(weights @ self.rest))


def _simplest(problem: Problem, best: Performance, most: float, states: _States | None) -> tuple[StateSpace, float]:
    """With the fewest states that keep H2² on the truncation below `most`, and that H2².

    A filter gives every state, so it also keeps their errors, whatever Q makes of them.
    """
    plant, rows, comm = best.wired.plant, best.wired.rows, problem.comm
    if not problem.placed.direct:
        return best.controller, best.cost
    relative, outside = np.zeros_like(plant.Q), 0.0
    if states is not None:
        relative, outside = states.relative(problem, comm.decide(lambda: _least_error(best)))
    weight = None if states is None else plant.Q / (best.h2**2 or 1) + relative

    def cost(K: StateSpace) -> float:
        if states is None:
            return cost_of(K, plant, rows)
        error = filter_error(K, plant, rows.direct)
        is_close = error is not None and np.vdot(relative, error).real + outside <= _SIMPLER
        return float(np.vdot(plant.Q, error).real) if is_close and error is not None else np.inf

    def will_do(K: StateSpace) -> bool:
        own = cost(K)
        if not (1 - _BELOW_THE_BEST) * best.cost <= own <= most:
            return False
        return best.error_of(K, own) <= max(best.tolerance, _SIMPLER - 1) * best.h2**2

    def search() -> tuple[StateSpace, float]:
        K = fewest_states(Design.of(plant, rows), weight, will_do)
        return (best.controller, best.cost) if K is None else (K, cost(K))

    return comm.decide(search)


def _least_error(best: Performance) -> Array:
    plant = best.wired.plant
    estimator = Design.of(plant, best.wired.rows).regulators.direct
    assert estimator is not None
    return plant.timed.view @ estimator.final @ plant.timed.view.T


def _checked(problem: Problem, found: Performance, states: _States | None, given: StateSpace | None = None) -> Loop:
    """It has no controller unless that stabilises the full plant."""
    wired, comm = found.wired, problem.comm
    K = small = wired.for_the_user(found.controller)
    if found.reduction is not None and given is None:
        K = whole_state.in_users_states(problem, found.reduction, small)
    loop = Loop(np.array([found.h2]), given or K, _without_fine_scales(problem, found))
    if states is not None:
        return _with_uncertainty(problem, found, states, loop)
    growth, peak, takes = margins(problem, found.setup.columns(problem), wired, small, given or K)
    if not growth < 0:
        return Loop(np.array([np.inf]), None, growth=growth)
    if peak is not None and peak > _FRAGILE:
        warn(
            f"the loop is fragile: its sensitivity peaks at {peak:.3g}, so an error of {1 / peak:.1%} in the plant's "
            "response can destabilise it. A higher price R or sensor noise V in `LQG` makes the controller gentler; if "
            "the plant is unstable, more places or nearer ones help most."
        )
    if given is None and not comm.decide(lambda: is_stable(small.A, small.dt)):
        warn(
            "the controller is itself unstable, so it runs away if an actuator saturates or the loop is opened. A "
            "higher price R or sensor noise V in `LQG` may give a stable one, unless the plant needs this."
        )
    return replace(loop, growth=growth, sensitivity_peak=peak, takes=takes)


def _with_uncertainty(problem: Problem, found: Performance, states: _States, loop: Loop) -> Loop:
    if found.cost == np.inf:
        return Loop(np.array([np.inf]), None)
    plant = found.wired.plant

    def error() -> Array:
        own = filter_error(found.controller, plant, found.wired.rows.direct)
        return _least_error(found) if own is None else own  # which only rounding can cause, where H2 is finite

    is_steady = problem.comm.decide(plant.decays)
    size = _root_mean_square(found, problem.comm) if is_steady else None
    return replace(loop, uncertainty=np.sqrt(states.variances(problem.comm.decide(error))), output_rms=size)


def _without_fine_scales(problem: Problem, found: Performance) -> float | None:
    """H2 less what disturbances outside the leading modes add, if that part grows with the grid."""
    if found.h2 == np.inf or not grows_with_the_grid(problem, found.h2**2):
        return None
    fine = discarded_cost(problem, problem.reduce(SIZES[0]), found.cost)
    return float(np.sqrt(max(found.h2**2 - fine, 0)))
