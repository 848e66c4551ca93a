"""One source of a closed loop, which may be opened several times. Everything here is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from lrbal import _methods
from lrbal._balancing.state_space import StateSpace
from lrbal._balancing.vibrations import Seen
from lrbal._base import InputError, warn
from lrbal._control.design import Settled, settled_design
from lrbal._control.improvement import Proposal
from lrbal._control.performance import Performance, performance
from lrbal._control.problem import Problem
from lrbal._control.riccati import unstable_eigenvalues
from lrbal._control.subspace import Pause
from lrbal._control.verdict import designed_loop, given_loop
from lrbal._model.record import Model
from lrbal._pair import Pair, each_side
from lrbal._selection.places import KINDS, LEAST_BOUND, Loop, Placed, Places
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source
from lrbal._storage.checkpoint import Checkpoint

Least = tuple[float, float]  # H2² on the search's plant: the least possible, and that of the chosen places

_BOUND_MARGIN, _RICCATI_ERROR = 0.01, 1e-5  # of H2², for the errors of a truncation and of its solution


class OperatingPoint:
    """Its methods take the `Problem` that `opened` gives."""

    def __init__(self, source: Source, request: Request, order: Order, settings: Settings) -> None:
        self._request, self._order, self._settings, self._shift = request, order, settings, source.vibration_shift
        self._condensation, self._checkpoint = source.for_feedback(request, settings)
        self.model = self._condensation.original
        self._pause: Pause | None = None
        request.period(self.model.dt)  # which refuses before the work
        if request.controller is not None and all(rules.groups is None for rules in request.rules):
            _require_fit(request.controller, request.counts, self.model)

    @contextmanager
    def opened(self) -> Iterator[Problem]:
        with self._checkpoint.catching_signals(), _methods.opened(self._condensation, self._settings, True) as system:
            yield Problem(system, self._request, self._settings, self._checkpoint, self._pause)

    def design(self, problem: Problem, is_alone: bool) -> Settled:
        """Unless it is alone it will be closed, and keeps only what the search needs, and a head start."""
        design = settled_design(problem, self._order)
        self.plant, self._unstable = design.balanced, problem.dynamics.unstable.eigenvalues
        small = design.reduction.plant
        if problem.dense:
            self._unstable = problem.comm.decide(lambda: unstable_eigenvalues(small.A, small.dt))
        if self._request.target_error and not problem.comm.decide(small.decays):
            raise InputError(
                "a target error is a share of the output's RMS, which is infinite, as the plant is not stable. Give "
                "the number of `sensors` instead; the result has the error with the first 1, 2, … of them."
            )
        if is_alone:
            return design
        self._pause, self._checkpoint = Pause.of(problem.subspace), Checkpoint(None, problem.comm)
        return replace(design, reduction=replace(design.reduction, modes=Pair(small.A[:0], small.A[:0])))

    def performance(self, problem: Problem, proposal: Proposal) -> Performance | None:
        given, setup = self._request.controller, proposal.setup()
        if given is not None:
            _require_fit(given, setup.indices.map(len), self.model)
        return performance(problem, setup, given)

    def verdict(self, problem: Problem, chosen: Proposal, found: Performance | None, least: Least | None) -> Placed:
        """Without a performance the places cannot stabilise the plant."""
        request, counts = self._request, chosen.choices.map(lambda choice: len(choice.picks))
        if found is None:
            kinds = " and ".join(kind for kind, count in zip(KINDS, counts) if count)
            warn(f"these {kinds} cannot stabilise the plant: an unstable mode is out of their reach.")
            loop = Loop(np.full(max(counts), np.inf), None)
        elif request.controller is not None:
            loop = given_loop(problem, found, request.controller)
        else:
            loop, found = designed_loop(problem, found, request.target_error)
            loop = replace(loop, bound=_bound(problem, found, least, loop.h2))

        def places(adjoint: bool) -> Places:
            own = chosen.choices[adjoint].places(self.plant.scales, for_the_modes=False)
            if chosen.positions is None or not problem.placed[adjoint]:
                return own
            return replace(own, coords=chosen.positions[adjoint])

        loop = loop if request.is_noisy else replace(loop, output_rms=None)
        placed = Placed(self.plant, self._unstable, each_side(places), request.candidates, loop)
        if found is None:
            return replace(placed, failure=np.full(counts.direct, np.inf) if request.failures else None)
        for lost in np.flatnonzero(found.failure == np.inf)[:1]:
            warn(f"without sensor {lost + 1} the others cannot stabilise the plant; take more, or allow other places.")
        vibrations = problem.comm.decide(lambda: self._vibrations(found, max(counts)))
        return replace(placed, failure=found.failure if request.failures else None, vibrations=vibrations)

    def _vibrations(self, found: Performance, count: int) -> Seen | None:
        """Of a structure, those that add most to the cost without feedback."""
        plant = found.wired.plant
        if self._shift is None:
            return None
        return Seen.of_model(plant.A, found.wired.ports().direct, self._shift, (plant.W, plant.Q, count))


def _bound(problem: Problem, best: Performance, least: Least | None, h2: float) -> float | None:
    if least is None:
        return None
    squared, of_these = least
    if not problem.dense:  # what the search's plant lacks is taken to be the same for all places
        squared += (1 - _BOUND_MARGIN) * best.h2**2 - max(of_these, squared)
    squared = (1 - _RICCATI_ERROR) * min(squared, best.h2**2)
    return float(np.sqrt(squared)) if squared >= (LEAST_BOUND * h2) ** 2 else None


def _require_fit(K: StateSpace, counts: Pair[int], model: Model) -> None:
    """Where one kind of place is missing, the plant's state takes its place."""
    readings, inputs = (count or model.states.size for count in counts)
    if K.D.shape != (inputs, readings):
        raise InputError(
            f"the controller takes {K.D.shape[1]} values and gives {K.D.shape[0]}, but with {counts.direct} "
            f"sensors and {counts.adjoint} actuators it must take {readings} and give {inputs}; give the places that "
            "it was made for."
        )
    if not counts.direct and K.A.size:
        raise InputError("without sensors the controller must be a gain on the state, with no states of its own.")
    if model.dtype.kind != "c" and any(np.iscomplexobj(M) for M in K):
        raise InputError("the controller is complex, but the plant is real; give a real one.")
