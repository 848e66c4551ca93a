"""When a structure is reduced through its modes, and how many of them it takes. Everything here is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrbal._assumptions import assume
from lrbal._backends.factor import Singular
from lrbal._backends.operators import Diagonal, Sparse
from lrbal._base import Array, ConvergenceError, InputError
from lrbal._model.forcing import Forcing
from lrbal._model.record import Model
from lrbal._pair import SIDES
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm
from lrbal._progress import progress
from lrbal._settings import Band, Order, Settings
from lrbal._structures.modal import OnShapes
from lrbal._structures.mode_shapes import GrowingShapes, Indefinite, Shapes, all_shapes, low_shift, response_error
from lrbal._structures.rigid import indefinite_stiffness, require_definite, rigid_count
from lrbal._structures.second_order import SecondOrder
from lrbal._structures.structure import SYMMETRIC
from lrbal._structures.supports import Supports

HsvOf = Callable[[Model, Band | None], Array]

_FEW_FREEDOMS = 250  # up to here all modes cost less than finding out which matter
_MOST_SHAPES = 1500  # the small system then takes minutes
_SKETCH = 8  # random loads in place of many; they show a mode that many times, and a free body has six alike
_SHAPES_A_MODE, _SPARE_SHAPES, _GROWTH = 3, 24, 1.4
_EXPECTED = 16  # modes, where only a tolerance is given
_SETTLED = 1e-6  # the relative change of an HSV between two bases
_RESPONSE_ERROR = 1e-3  # of the shapes' response against the full model's, relatively
_FLOOR = 1e-4  # of the largest HSV; smaller ones are accurate only beside this
_ABOVE_BAND = 1.5  # times its upper edge: a mode beyond has only the smooth part in it that the other shapes hold
_HIGHEST = 1e100  # a frequency above every band


@dataclass(frozen=True)
class Projected:
    step: OnShapes
    reliable: int | None  # how many HSVs are those of the structure, or None for all
    frequencies: Array  # of the lowest elastic modes


def modal_method(supports: Supports, settings: Settings) -> str | None:
    """The method that `projected` leads to, as far as can be told without the work."""
    if not _may_project(supports.model, settings):
        return None
    try:
        return "modal" if _ShapeSearch(supports, settings).grows() else "dense"
    except _Unsuited:
        return None


def _may_project(model: SecondOrder, settings: Settings) -> bool:
    structure = model.structure
    return structure.needs_modes or (settings.method == "auto" and not structure.shift)


def projected(supports: Supports, order: Order, settings: Settings, hsv_of: HsvOf) -> Projected | None:
    """None where the first-order matrices must serve."""
    structure = supports.model.structure
    if not _may_project(supports.model, settings):
        return None
    try:
        return _ShapeSearch(supports, settings).find(order, hsv_of)
    except _Unsuited as reason:
        if not structure.needs_modes:
            return None
        raise InputError(
            f"a damping ratio or an acceleration is defined through the modes, but {reason}. Give D or `rayleigh`, "
            "and measure the displacement or the velocity."
        ) from None


class _Unsuited(Exception):
    """Says why the modes do not serve."""


class _ShapeSearch:
    def __init__(self, supports: Supports, settings: Settings) -> None:
        model = supports.model
        self._model, self._structure, self._settings, self._comm = model, model.structure, settings, model.comm
        self._held, self._inner, self._statics = supports.boundary.held, supports.inner, supports.statics
        M, K = self._statics.E, self._statics.A
        assert isinstance(M, Sparse) and isinstance(K, Sparse)
        self._M, self._K = M, K
        self._rayleigh = self._structure.rayleigh or self._structure.fitted_rayleigh(supports.inner.kept)

    def grows(self) -> bool:
        """Whether the lowest modes will do, in place of all. Raises _Unsuited."""
        model, structure, size = self._model, self._structure, self._M.rows.size
        if model.dtype.kind == "c" or not all(M.is_hermitian_within(SYMMETRIC) for M in (self._M, self._K)):
            raise _Unsuited("M and K are not real and symmetric")
        if model.geometry.weights is not None:
            raise _Unsuited("weights are given, which apply to the first-order states")
        if self._reaches(False, structure.positions):
            raise _Unsuited("B acts on the positions")
        if size > _FEW_FREEDOMS and self._peak_over_gain(_HIGHEST) < np.inf:
            return True
        if size > (_MOST_SHAPES if structure.needs_modes else _FEW_FREEDOMS):
            raise _Unsuited(f"with this damping and measure the highest of its {size} modes matter too")
        return False

    def find(self, order: Order, hsv_of: HsvOf) -> Projected:
        try:
            return self._grown(order, hsv_of) if self.grows() else self._finished(all_shapes(self._M, self._K), None)
        except (Indefinite, Singular):
            if not self._structure.needs_modes and self._comm.all(
                np.all(self._M.matrix.diagonal(self._M.rows.start) > 0)
            ):
                assume(indefinite_stiffness(), doubtful=True)
            raise _Unsuited("K or M is not positive semidefinite, or they share a null vector") from None

    def _reaches(self, adjoint: bool, half: Sparse) -> bool:
        driver = self._model.drivers[adjoint]
        return driver is not None and self._comm.any(half(driver(driver.columns.random(1, seed=47)), True).any())

    def _peak_over_gain(self, frequency: float) -> float:
        """The most that the HSV of a mode above this frequency can be, over its static gain."""
        structure = self._structure
        band = self._settings.band
        if self._rayleigh is not None and band is not None and frequency > _ABOVE_BAND * band.high:
            return 0.0
        if self._rayleigh is None or structure.measure == "acceleration":
            return np.inf
        alpha, beta = self._rayleigh
        if structure.measure == "velocity" or self._reaches(True, structure.velocities):
            mixed = self._reaches(True, structure.positions)
            return 1 / (2 * beta) if beta > 0 and alpha >= 0 and not mixed else np.inf
        if structure.damping_ratio is None and (beta <= 0 or alpha < 0):
            return np.inf
        ratio = structure.damping_ratio or max(beta * frequency / 2, np.sqrt(alpha * beta))
        return 1 / (4 * ratio) + 1 / 2

    @machine.one_thread()
    def _grown(self, order: Order, hsv_of: HsvOf) -> Projected:
        pencil = self._statics.pencil(self._statics.backend(self._settings.backend), self._settings.memory)
        shift = low_shift(self._M, self._K)
        try:
            loads = self._loads()
            factor = pencil.factor(shift)
            require_definite(self._K.plus(shift, self._M), factor)
            growing = GrowingShapes(self._M, self._K, shift, factor, loads)
            found = self._settled(growing, order, hsv_of, partial(response_error, pencil, loads))
        except (Indefinite, _Unsuited, ConvergenceError):  # closing is collective, and all ranks have these
            pencil.close()
            raise
        pencil.close()
        return found

    def _settled(
        self, growing: GrowingShapes, order: Order, hsv_of: HsvOf, error_of: Callable[[Shapes, int], float]
    ) -> Projected:
        size, before = _SHAPES_A_MODE * (order.rank or _EXPECTED) + _SPARE_SHAPES, np.empty(0)
        while size <= _MOST_SHAPES:
            shapes = growing.grown_to(size)
            rigid = rigid_count(shapes, self._K)
            if shapes.converged == len(shapes.masses):
                if not error_of(shapes, rigid) <= _RESPONSE_ERROR:
                    raise _Unsuited("its mode shapes do not give the response of M and K")
                return self._finished(shapes, None)
            elastic = shapes.without_first(rigid)
            step = self._step(elastic)
            hsv = self._comm.decide(lambda: hsv_of(step.small_model(Comm()), self._settings.band))
            reliable = self._reliable(step, elastic, hsv, before)
            progress(
                "modes", shapes.converged / size, f"{shapes.converged} of {size} have converged, and {reliable} HSVs"
            )
            has_settled = reliable >= min(order.stable(hsv, 0, False) + (order.rank is None), len(hsv))
            if has_settled and error_of(shapes, rigid) <= _RESPONSE_ERROR:
                return self._finished(shapes, reliable)
            size, before = int(_GROWTH * len(shapes.masses)), hsv
        if self._structure.needs_modes:
            raise ConvergenceError(
                f"the HSVs and the response have not settled with {_MOST_SHAPES} mode shapes; lower `rank`."
            )
        raise _Unsuited

    def _reliable(self, step: OnShapes, shapes: Shapes, hsv: Array, before: Array) -> int:
        """How many HSVs have settled, and are larger than any mode that has not been found could have."""
        if not shapes.converged or not len(hsv):
            return 0
        last = shapes.converged - 1
        frequency = np.sqrt(abs(shapes.stiffnesses[last]) / shapes.masses[last])
        peak = self._peak_over_gain(frequency)
        unseen = peak if np.isinf(peak) else peak * step.flexibility_from(shapes.converged)
        changes = abs(hsv - np.pad(before, (0, len(hsv)))[: len(hsv)])
        good = (changes <= _SETTLED * np.maximum(hsv, _FLOOR * hsv[0])) & (hsv > unseen)
        return int(self._comm.min(int(np.argmin(np.r_[good, False]))))

    def _loads(self) -> Array:
        """The forces, and the forces at the sensors. Noise through them stands for many."""
        structure, states, columns = self._structure, self._model.states, []
        for adjoint in SIDES:
            driver = self._model.drivers[adjoint] or Diagonal(states, 1.0 * structure.usual_places.opposite(adjoint))
            forcing = Forcing.from_root(driver)
            loads = forcing.columns(states) if forcing.narrow else forcing.noise(_SKETCH, 48 + adjoint, np.dtype(float))
            columns.append(structure.positions(loads, True) + structure.velocities(loads, True))
        inertia = self._M(self._M.rows.random(1, seed=50))  # so that modes which the loads miss are seen too
        return np.hstack([self._inner.restrict(np.hstack(columns), False), inertia])

    def _step(self, shapes: Shapes) -> OnShapes:
        return OnShapes(self._model, replace(shapes, vectors=self._inner.lift(shapes.vectors, False)), self._held)

    def _finished(self, shapes: Shapes, reliable: int | None) -> Projected:
        rigid = 0 if self._structure.shift else rigid_count(shapes, self._K, tells=True)
        if rigid == len(shapes.masses):
            raise _Unsuited("it has only rigid-body modes")
        if rigid:
            assume(
                f"The rigid-body modes are set aside, {rigid} of them; the results are for the elastic motion. To keep "
                "them, add the supports to K, or use `System.shifted(ALPHA)`.",
                doubtful=True,
            )
        elastic = shapes.without_first(rigid)
        return Projected(self._step(elastic), reliable, elastic.frequencies)
