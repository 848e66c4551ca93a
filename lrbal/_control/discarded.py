"""What disturbances outside a reduced plant's modes add to H2². Feedback hardly changes it. All is collective."""

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._base import Array, warn
from lrbal._control.problem import Problem, Truncation
from lrbal._gramians.adi.driver import shrink
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.residual import Residual
from lrbal._parallel import tall

_EXACT_GOAL = 1e-4  # of ADI's residual, whose square is the error of an energy
_NOISE_GOAL = 0.2  # over the root of the number of states, as the slow modes have only that share of white noise
_SLACK = 0.01  # of those goals, for iterative solves
_CHEAP_ENTRIES = 4e6  # of all disturbances together: so many take seconds, and are worth an exact result
_FEWEST, _MOST = 8, 384  # random disturbances
_FEWEST_FOR_VARIANCES, _VARIANCE_ENTRIES = 24, 3e5  # the same: at least, and as many as have so many entries together
_OF_MEMORY, _COPIES = 0.12, 11  # for those that are followed at once, and the vectors that ADI holds for each
_STANDARD_ERROR = 6e-3  # of H2², and so 0.3% of H2
_ROUGHER = 1.5  # times that: worth a warning, if the most disturbances do no better
# Modes around a rate hold less of the energy the faster they are, in one dimension 0.35 for these two rates, which are
# shares of the grid's own. In two dimensions they hold as much, so each refinement adds the same again.
_FINE, _COARSER, _NO_LESS = 1 / 2, 1 / 16, 0.65
_NOTICEABLE = 0.005  # of H2²


def discarded_cost(problem: Problem, reduction: Truncation, scale: float) -> float:
    """The energy of their impulse responses.

    It is exact for few disturbances or few states, and else the mean over random ones (Hutchinson 1989), until its
    standard error is small beside `scale` plus itself.
    """
    if reduction.exact:
        return 0.0
    if problem.factored:
        return problem.factored.left_out(reduction.modes, problem.forcings)
    adjoint = problem.forcings.adjoint.narrow and not problem.forcings.direct.narrow
    forcing, layout = problem.forcings[adjoint], problem.dynamics.layout
    if forcing.narrow:
        return float(_energies(problem, reduction, forcing.columns(layout), adjoint, None, _EXACT_GOAL).sum())
    inputs = layout if forcing.root is None else forcing.root.columns

    def energies(signals: Array) -> Array:
        """Without a root of W, the sum of signal* X W signal is the same trace."""
        start, partner = (signals, forcing.gram(signals)) if forcing.root is None else (forcing.root(signals), None)
        return _energies(problem, reduction, start, adjoint, partner, _NOISE_GOAL / np.sqrt(layout.size))

    if inputs.size * layout.size <= _CHEAP_ENTRIES:
        return max(float(energies(inputs.unit_columns(np.arange(inputs.size))).sum()), 0.0)
    dtype = problem.dynamics.dtype
    room = _OF_MEMORY * problem.settings.budget(problem.comm)
    at_once = max(int(room / (_COPIES * layout.size * dtype.itemsize)), 1)
    samples, more = np.empty(0), _FEWEST
    while more > 0:
        signals = inputs.random(more, 24 + len(samples), dtype)
        batches = [energies(signals[:, start : start + at_once]) for start in range(0, more, at_once)]
        samples = np.concatenate([samples, *batches])
        needed = (samples.std(ddof=1) / (_STANDARD_ERROR * (scale + samples.mean()))) ** 2
        more = int(problem.comm.max(min(np.ceil(needed), 4 * len(samples), _MOST))) - len(samples)
    if problem.comm.any(needed > _ROUGHER**2 * len(samples)):
        error = _STANDARD_ERROR / 2 * np.sqrt(needed / len(samples))
        warn(f"the part of H2 that fine scales add is only sampled, which leaves H2 a standard error of {error:.1%}.")
    return max(float(samples.mean()), 0.0)


def discarded_variances(problem: Problem, reduction: Truncation) -> Array:
    """Of the part outside the modes, at this rank's of the user's states. Many disturbances are sampled."""
    dynamics, comm, condensation = problem.dynamics, problem.comm, problem.system.condensation
    variances = np.zeros(condensation.original.states.local)
    if problem.dense:
        return variances
    forcing, layout = problem.forcings.direct, dynamics.layout
    count = max(int(_VARIANCE_ENTRIES / layout.size), _FEWEST_FOR_VARIANCES)
    if forcing.narrow or (layout if forcing.root is None else forcing.root.columns).size <= count:
        R, goal = forcing.columns(layout), _EXACT_GOAL
    else:
        R, goal = problem.disturbances(count, 54) / np.sqrt(count), _NOISE_GOAL / np.sqrt(layout.size)

    def add(block: Array) -> None:
        block = dynamics.scaling.from_state(block, False)
        kept = tall.product(reduction.modes.direct, tall.inner(reduction.modes.adjoint, dynamics.model.E(block), comm))
        variances[:] += tall.row_squares(condensation.lift(block - kept, False))

    R = dynamics.admissible(dynamics.scaling.to_right_side(R, False))
    residual = Residual(dynamics, R, False, goal * tall.norm(R, comm), add)
    shrink([residual], dynamics, Terms("uncertainty", problem.settings.max_steps, slack=_SLACK))
    return variances


def _energies(
    problem: Problem, reduction: Truncation, start: Array, adjoint: bool, partner: Array | None, goal: float
) -> Array:
    """For each column of `start`, the integral of its response times that of `partner`, or of itself."""
    dynamics, comm, count = problem.dynamics, problem.comm, start.shape[1]
    R = _outside(problem, reduction, start if partner is None else np.hstack([start, partner]), adjoint)
    energies = np.zeros(count)

    def add(block: Array) -> None:
        block = dynamics.scaling.from_state(block, adjoint)
        image = problem.forcings.opposite(adjoint).gram(block[:, -count:])
        energies[:] += tall.column_products(block[:, :count], image)

    residual = Residual(dynamics, R, adjoint, goal * tall.norm(R, comm), add)
    del R
    shrink([residual], dynamics, Terms("discarded modes", problem.settings.max_steps, slack=_SLACK))
    return comm.sum(energies)


def _outside(problem: Problem, reduction: Truncation, R: Array, adjoint: bool) -> Array:
    """The part of a right-hand side that drives no mode of the reduced plant, in the scaled units."""
    dynamics = problem.dynamics
    kept = tall.product(reduction.modes[adjoint], tall.inner(reduction.modes.opposite(adjoint), R, problem.comm))
    return dynamics.admissible(dynamics.scaling.to_right_side(R - dynamics.model.E(kept, adjoint), adjoint), adjoint)


def grows_with_the_grid(problem: Problem, total: float) -> bool:
    """Whether the finest scales add noticeably to H2², which is `total`, and no less than coarser ones do."""
    dynamics = problem.dynamics
    if dynamics.discrete or problem.dense or any(forcing.narrow for forcing in problem.forcings):
        return False
    noise = problem.forcings.direct.noise(2, 46, dynamics.dtype) / np.sqrt(2)
    noise = dynamics.admissible(dynamics.scaling.to_right_side(noise, False))

    def energy_around(rate: float) -> float:
        factor = dynamics.factor(dynamics.safe_shift(-rate))
        response = dynamics.scaling.from_state(factor.solve(noise), False)
        factor.close()
        return 2 * rate * float(np.sum(problem.forcings.adjoint.lengths(response, problem.comm) ** 2))

    try:
        fine = energy_around(_FINE * dynamics.spectrum.rate)
        return problem.comm.all(fine > _NOTICEABLE * total) and problem.comm.all(
            fine > _NO_LESS * energy_around(_COARSER * dynamics.spectrum.rate)
        )
    except Singular:
        return False
