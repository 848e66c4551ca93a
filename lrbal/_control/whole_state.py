"""A filter gives the whole state, and a full-information gain takes it: between the user's states and the modes.

Everything here is collective.
"""

from dataclasses import replace

import numpy as np

from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, warn
from lrbal._control.problem import Problem, Truncation
from lrbal._control.riccati import h
from lrbal._pair import Pair
from lrbal._parallel import tall

_LARGEST_FILTER = 5e7  # entries of the matrix that leads from a filter's state to the plant's, on every rank


def in_users_states(problem: Problem, reduction: Truncation, K: StateSpace) -> StateSpace:
    condensation = problem.system.condensation
    model = condensation.original
    if not problem.placed.direct:
        gain = model.E(condensation.lift(reduction.modes.adjoint @ h(K.D), True), True)
        return replace(K, B=np.empty((0, model.states.size)), D=h(model.states.gather(gain)))
    output = np.hstack([K.C, K.D])
    if model.states.size * output.shape[1] > _LARGEST_FILTER:
        warn("the plant is too large for the filter to give its whole state; it gives a root of the cost Q instead.")
        output = h(tall.hermitian_root(reduction.plant.Q)) @ output
    else:
        output = model.states.gather(condensation.lift(tall.product(reduction.modes.direct, output), False))
    return replace(K, C=output[:, : len(K.A)].copy(), D=output[:, len(K.A) :].copy())


def on_modes(problem: Problem, reduction: Truncation, K: StateSpace) -> StateSpace:
    """The way back. A controller with both kinds of place stays as it is."""
    condensation, comm = problem.system.condensation, problem.comm
    model = condensation.original
    if not problem.placed.direct:
        gain = tall.inner(_gain_columns(problem, K), reduction.modes.direct, comm)
        return replace(K, B=K.B[:, : reduction.plant.size], D=gain)
    if problem.placed.adjoint:
        return K
    estimates = model.E(np.hstack([K.C, K.D])[model.states.mine])
    output = tall.inner(reduction.modes.adjoint, condensation.restrict(estimates, False), comm)
    return replace(K, C=output[:, : len(K.A)], D=output[:, len(K.A) :])


def with_gain(problem: Problem, columns: Pair[Array], K: StateSpace | None) -> Pair[Array]:
    """The places' columns C* and B. The rows of a full-information gain count as sensors."""
    return columns if K is None or problem.placed.direct else Pair(_gain_columns(problem, K), columns.adjoint)


def _gain_columns(problem: Problem, K: StateSpace) -> Array:
    condensation = problem.system.condensation
    return condensation.restrict(h(K.D)[condensation.original.states.mine], True)
