"""The loop of the projection: balance the small system, and grow the basis where it errs. All is collective."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._backends.factor import Factor, Singular
from lrbal._base import EPS, Array, log
from lrbal._gramians.projection.basis import Basis
from lrbal._gramians.projection.expansion import (
    Residuals,
    beside_band,
    covering_points,
    frequencies_around,
    points_in_band,
    residual_samples,
)
from lrbal._gramians.projection.small_system import SmallSystem, balance_form, balance_small
from lrbal._gramians.task import OutOfSteps, Task, Unsettled, dense_seconds
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import machine, tall
from lrbal._progress import progress, share_of_digits
from lrbal._tuning import Tuning

# Modes just below the wanted ones might rise above them, so they are watched too, though less closely.
_RIVAL, _FEWEST_RIVALS, _RIVAL_WEIGHT = 0.7, 2, 0.1
_TIED = 0.9  # modes with HSVs this close may mix, which is no change
_HSV_TOLERANCE = 10  # times the square of the modes' accuracy: a tenth of what is promised
_FLOOR = 1e-5  # of the largest HSV; smaller ones, and their modes, are accurate only beside this
_RIVAL_MARGIN = 10  # a rival must stay below the last wanted HSV, even if it moves this many times as far again
# The share of the responses that the points may miss. It shrinks as much again after each step that gains less.
_MISSED = 0.3
# Vectors that a step adds for each side: one more than modes are wanted, or a share of the basis, so that the
# change in a step says something of the error. There is a limit, for the sake of the temporaries.
_GROWTH, _MOST_GROWTH = 0.08, 64
_MOST_STALLS = 25  # steps without a new least change
_BLURRED = 5  # times the square of the accuracy: an estimate of rounding, which is on the high side
_OTHER_POLE = 1.5
_RESTART = 0.8  # the share of a full basis that is kept
_CHECK_TOLERANCE = 10  # times the modes' accuracy, which is a mean over all frequencies
_LARGE, _ACCOUNTED = 0.5, 0.3  # shares: of the last wanted HSV, for a sampled one; of that, for the small system's
_UNRESOLVED = 1e-11  # of the fastest Ritz value: one below is mostly rounding, unless the basis is sorted
_BEYOND_DOUBLES = 1e-13  # and a decay below this may be lost even then
_STEADY, _LOST = 1e-3, 1e-2  # relative changes of an HSV: in a step that leaves it, and in one that loses a mode
_BEYOND = 20  # how far above the fastest point the check looks, and below the slowest


@dataclass(frozen=True)
class Extrapolation(Tuning):
    """What the error is taken to be, over the last change."""

    least: float = 0.5
    most: float = 10
    first: float = 2  # after one step, when no rate is known

    def still_to_come(self, rate: float | None) -> float:
        """The sum of all later changes, if each is `rate` times the one before."""
        return self.first if rate is None else float(np.clip(rate / max(1 - rate, EPS), self.least, self.most))


class Galerkin:
    """A context manager. The basis is restarted at `capacity` columns, and factors are kept in `room` bytes."""

    def __init__(self, task: Task, basis: Basis, capacity: int, room: float, history: Sequence[float] = ()) -> None:
        self._task, self._dynamics, self._comm = task, task.dynamics, task.dynamics.comm
        self._basis, self._capacity, self._room = basis, capacity, room
        self._band = task.band
        self.history = list(history)
        self._factors: dict[complex, Factor] = {}
        self._suspect_points: list[complex] = []  # where a check has failed
        self._pole = self._comm.decide(lambda: _middle_rate(basis.A))
        self._missed = _MISSED

    def __enter__(self) -> "Galerkin":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None or kind is Unsettled:  # others may not have reached every rank, and close the pencil
            self._keep_only([])

    def balance(self) -> SmallSystem:
        basis, dynamics = self._basis, self._dynamics
        self._task.effort.spend(dense_seconds(basis.size, dynamics.dtype))
        return self._comm.decide(
            lambda: balance_small(basis.A, basis.forcings, basis.rooted, self._pole, dynamics.discrete, self._band)
        )

    def wanted(self, small: SmallSystem) -> int:
        """With a tolerance, the first discarded mode must be accurate too."""
        return min(self._task.wanted(small.hsv, False) + (self._task.order.rank is None), len(small.hsv))

    def accounts_for(self, small: SmallSystem, noise: Pair[Array], sampled: Array) -> bool:
        """Whether the small system, driven by the same noise, has the large HSVs that the full one showed.

        Otherwise the basis holds a mode without resolving it, and takes it for less than it is.
        """
        wanted, basis = self.wanted(small), self._basis
        large = sampled[sampled > _LARGE * small.hsv[wanted - 1]] if wanted else sampled[:0]
        if not large.size:
            return True
        roots = each_side(lambda adjoint: basis.tested(noise[adjoint], adjoint))
        discrete, real = self._dynamics.discrete, self._dynamics.is_real
        hsv = self._comm.decide(lambda: balance_form(small.form, roots, Pair(True, True), discrete, real).hsv)
        return len(hsv) >= len(large) and bool(np.all(hsv[: len(large)] > _ACCOUNTED * large))

    def converge(self, after_step: Callable[[SmallSystem], None], ceiling: float) -> SmallSystem:
        """No HSV of the full system is above the `ceiling`."""
        small, changes = self.balance(), [np.inf]
        attained = small.hsv[: self.wanted(small)]  # scouting gave these, and they may be right already
        if attained.max(initial=0) > ceiling:  # but not if a Ritz value has strayed to the axis
            attained = attained[:0]
        while self.wanted(small):
            if len(self.history) >= self._task.settings.max_steps:
                raise OutOfSteps(f"the projection did not converge in {len(self.history)} steps; raise `max_steps`.")
            if len(changes) - np.argmin(changes) > _MOST_STALLS:
                raise Unsettled(
                    f"the projection did not converge: with {self._basis.size} vectors its modes still change by "
                    f"{min(changes):.0e} times their tolerance. Lower `rank`, raise `memory`, "
                    "or damp it with `System.shifted`."
                )
            points = self._points(small)
            previous = self._expand(small, points)
            self._pole *= _OTHER_POLE  # so that the change shows rounding too, even if the basis has not grown
            small = self.balance()
            changes.append(self._comm.decide(lambda: self._change(previous, small)))
            attained = _largest_steady(attained, previous.hsv, small.hsv[: self.wanted(small)])
            rate = changes[-1] / max(changes[-2], 1e-300)
            if rate > _MISSED:
                self._missed *= _MISSED
            self.history.append(
                changes[-1] * Extrapolation.in_force().still_to_come(rate if len(changes) > 2 else None)
            )
            done = share_of_digits(max(self.history[1 - len(changes) :]), self.history[-1])
            progress("projection", done, f"{self._basis.size} vectors, error {self.history[-1]:.0e} times its goal")
            if self.history[-1] <= 1 and self._passes_check(small, points):
                break
            after_step(small)
        if self._comm.any(self._decays_in_rounding(small) and _has_lost(small.hsv, attained)):
            raise Unsettled(
                "the decay rates of this system span so many decades that the projection has lost a mode in rounding. "
                "Use `method='adi'` or `method='dense'`, or make the fastest states algebraic."
            )
        if self._comm.any(np.any(small.growing[: self.wanted(small)] > 0.5)):
            raise Unsettled("the projection has converged to an unstable mode; leave out `assume_stable`.")
        return small

    def _weights(self, small: SmallSystem) -> Array:
        """Of the watched modes."""
        wanted = self.wanted(small)
        rivals = int(np.sum(small.hsv[wanted:] > _RIVAL * small.hsv[wanted - 1]))
        watched = min(wanted + int(np.clip(rivals, _FEWEST_RIVALS, _FEWEST_RIVALS + wanted)), len(small.hsv))
        weights = np.minimum(small.hsv[:watched] / (_FLOOR * small.hsv[0]), 1)
        weights[wanted:] *= _RIVAL_WEIGHT
        return weights

    def _points(self, small: SmallSystem) -> list[complex]:
        watched, discrete = len(self._weights(small)), self._dynamics.discrete
        ready = [*self._factors, *(-shift for shift in self._dynamics.ready_shifts)]
        points = self._comm.decide(
            lambda: covering_points(small, self._basis.A, watched, ready, self._missed, discrete)
        )
        if self._band:
            points = points_in_band(points, ready, self._band, self._dynamics.is_real)
        self._pole = self._comm.decide(lambda: small.best_pole(watched))
        self._keep_only([*points, *self._suspect_points])
        return list(dict.fromkeys([*self._factors, *points, *self._suspect_points]))  # those at hand first

    def _expand(self, small: SmallSystem, points: list[complex]) -> SmallSystem:
        """Add the errors at each point. Returns `small` on the basis that they were added to."""
        basis, wanted = self._basis, self.wanted(small)
        growth = int(max(wanted + 1, _GROWTH * basis.size))
        growth = max(min(growth, int((1 - _RESTART) * self._capacity / 2), _MOST_GROWTH), 1)
        if basis.size + 2 * growth > self._capacity:
            basis.restrict(self._comm.decide(lambda: self._kept_directions(small, points)))
            small = self.balance()
        if self._comm.decide(lambda: self._is_blurred(small)):
            basis.sort_by_rate()
            small = self.balance()
        # A complex solve gives a real system two vectors.
        vectors = sum(2 if self._dynamics.is_real and point.imag else 1 for point in points)
        count = int(np.ceil(growth / vectors))
        residuals = each_side(lambda adjoint: self._residuals(small, points, count, adjoint, [34, len(self.history)]))
        errors: Pair[list[Array]] = Pair([], [])
        for point in points:
            with suppress(Singular):  # a mirrored Ritz value may be a deflated eigenvalue
                solved = list(self._errors(point, residuals.map(lambda waiting: waiting.pop(0))))
                errors.map(lambda held: held.append(solved.pop(0)))
        if errors.direct:
            basis.extend_by_largest(errors, 2 * growth)
        return small

    def _decays_in_rounding(self, small: SmallSystem) -> bool:
        values = np.diag(small.form.T)
        decays = abs(abs(values) - 1) if self._dynamics.discrete else abs(values.real)
        return bool(decays.min() < _BEYOND_DOUBLES * abs(values).max())

    def _is_blurred(self, small: SmallSystem) -> bool:
        """Whether slow modes are differences of fast vectors, so that rounding in the small system shows in them."""
        basis = self._basis
        rates = abs(np.diag(small.form.T) - self._dynamics.discrete)
        if rates.min() < _UNRESOLVED * rates.max():
            return True
        A = basis.A - np.eye(basis.size) if self._dynamics.discrete else basis.A
        modes = small.modes.map(lambda X: X[:, : self.wanted(small)])
        terms = [(la.norm(A, axis=0) @ abs(modes.direct)) * la.norm(modes.adjoint, axis=0)]
        sums = [tall.column_products(modes.adjoint, A @ modes.direct)]
        for G, rooted, X in zip(basis.forcings, basis.rooted, (modes.adjoint, modes.direct)):
            if not rooted:
                terms.append((np.sqrt(abs(np.diag(G))) @ abs(X)) ** 2)
                sums.append(tall.column_products(X, G @ X))
        return bool(np.any(EPS * np.array(terms) > _BLURRED * self._task.accuracy**2 * np.abs(sums)))

    def _residuals(
        self,
        small: SmallSystem,
        points: list[complex],
        count: int,
        adjoint: bool,
        seed: list[int],
        exactly: bool = False,
    ) -> list[Array]:
        """`count` samples near each point, or `exactly` at it, in proportion to their part in the modes."""
        dynamics = self._dynamics

        def sampled(number: int, point: complex) -> Residuals:
            rng = np.random.default_rng([*seed, number, adjoint])
            frequencies = [point] if exactly else frequencies_around(point, rng, self._band)
            found = residual_samples(
                small, self._weights(small), frequencies, count, adjoint, dynamics.spectrum.coefficients, rng
            )
            parts = (2 * point.real * part for part in found)
            if dynamics.is_real:
                parts = (np.hstack([part.real, part.imag]) if point.imag else part.real for part in parts)
            return Residuals(*parts)

        samples = self._comm.decide(lambda: [sampled(number, point) for number, point in enumerate(points)])
        R = self._basis.residuals(Residuals(*(np.hstack(parts) for parts in zip(*samples))), adjoint)
        blocks = np.hsplit(R, np.cumsum([sample.a.shape[1] for sample in samples])[:-1])
        return [R if R.shape[1] == count else R[:, :count] + 1j * R[:, count:] for R in blocks]

    def _errors(self, point: complex, residuals: Pair[Array]) -> Pair[Array]:
        """What residuals near `point` leave in the responses. Raises Singular."""
        dynamics, factor = self._dynamics, self._factor(point)
        for R in residuals:
            self._task.effort.spend_on_solves(dynamics.layout.size, R.shape[1])
        if self._basis.product.forces_constraints:
            residuals = each_side(lambda adjoint: dynamics.admissible(residuals[adjoint], adjoint))

        def error(adjoint: bool) -> Array:
            X = factor.solve(residuals[adjoint], adjoint)
            return tall.side_by_side([X.real, X.imag]) if dynamics.is_real and np.iscomplexobj(X) else X

        return machine.on_both_sides(error, factor.is_reentrant)

    def _factor(self, point: complex) -> Factor:
        if point not in self._factors:
            held = [factor.nbytes for factor in self._factors.values()]
            if held and sum(held) + max(held) > self._room:  # the others are needed again no sooner than this one
                self._factors.popitem()[1].close()
            shift = self._dynamics.safe_shift(-point if point.imag else -point.real)
            self._factors[point] = self._dynamics.factor(shift, rough=True)
        return self._factors[point]

    def _keep_only(self, points: list[complex]) -> None:
        for point in [point for point in self._factors if point not in points]:
            self._factors.pop(point).close()

    def _kept_directions(self, small: SmallSystem, points: list[complex]) -> Array:
        """For a restart: the directions that hold most of the leading modes, and of their responses."""
        weights, rng = self._weights(small), np.random.default_rng(35)
        keep = int(_RESTART * self._capacity)
        shares = np.minimum(small.hsv / small.hsv[len(weights) - 1], 1) ** 2
        parts = [modes * shares / la.norm(modes, axis=0) for modes in small.modes]
        for point in points:
            for adjoint in SIDES:
                frequencies, coefficients = (
                    frequencies_around(point, rng, self._band),
                    self._dynamics.spectrum.coefficients,
                )
                responses = residual_samples(small, weights, frequencies, keep, adjoint, coefficients, rng).a
                parts.append(responses / la.norm(responses))
        stack = np.hstack(parts)
        return tall.small_svd(np.hstack([stack.real, stack.imag]) if self._dynamics.is_real else stack)[0][:, :keep]

    def _change(self, old: SmallSystem, new: SmallSystem) -> float:
        """How far the watched modes and their HSVs have moved, over what is allowed."""
        wanted, accuracy = self.wanted(new), self._task.accuracy
        if not wanted:
            return 0.0
        weights = self._weights(new)
        hsv = new.hsv[: len(weights)]
        before = np.pad(old.hsv, (0, len(hsv)))[: len(hsv)]
        allowed = _HSV_TOLERANCE * accuracy**2 * np.maximum(hsv, _FLOOR * hsv[0])
        allowed[wanted:] += (hsv[wanted - 1] - hsv[wanted:]) / _RIVAL_MARGIN
        changes = [abs(hsv - before) / allowed]
        span = max(len(hsv), int(np.sum(new.hsv > _TIED * hsv[wanted - 1])))
        for adjoint in SIDES:
            X = old.modes[adjoint][:, :wanted]
            X = np.pad(X, ((0, len(new.modes[adjoint]) - len(X)), (0, 0))) / la.norm(X, axis=0)
            outside = X - new.modes[adjoint][:, :span] @ (new.modes.opposite(adjoint)[:, :span].conj().T @ X)
            changes.append(la.norm(outside, axis=0) * weights[: X.shape[1]] / accuracy)
        return float(np.hstack(changes).max())

    def _passes_check(self, small: SmallSystem, used: list[complex]) -> bool:
        """Compare the small system's responses with the full model's, at points that had no part in the basis.

        Where they differ, that point is solved at from now on.
        """
        sharpest = min(used, key=lambda point: point.real / abs(point))
        fastest, slowest = max(map(abs, used)), min(map(abs, used))
        beside = sharpest + 2j * sharpest.real if sharpest.imag else slowest / _BEYOND
        points = [complex(beside), complex(_BEYOND * fastest)]
        if self._band:
            points = [beside_band(point, self._band, self._dynamics.is_real) for point in points]
        residuals = each_side(lambda adjoint: self._residuals(small, points, 1, adjoint, [36], self._band is None))
        passed = True
        for number, point in enumerate(points):
            error = 0.0
            with suppress(Singular):
                errors = self._errors(point, residuals.map(lambda blocks: blocks[number]))
                error = max(float(la.norm(self._basis.lengths(errors[side], side))) for side in SIDES)
            log.info("checking the response: error %.1e of its bound", error / (_CHECK_TOLERANCE * self._task.accuracy))
            if self._comm.any(error > _CHECK_TOLERANCE * self._task.accuracy):
                passed = False
                self._suspect_points.append(point)
            self._keep_only([*used, *self._suspect_points])
        return passed


def _largest_steady(attained: Array, before: Array, after: Array) -> Array:
    """The largest value that each HSV has had at first, or has kept through a step."""
    attained, before = (np.pad(hsv, (0, len(after)))[: len(after)] for hsv in (attained, before))
    return np.maximum(attained, np.where(abs(after - before) < _STEADY * after, after, 0))


def _has_lost(hsv: Array, attained: Array) -> bool:
    return bool(np.any(hsv[: len(attained)] < (1 - _LOST) * attained))


def _middle_rate(A: Array) -> float:
    """A first pole, before the modes are known."""
    values = la.svdvals(A)
    return float(np.sqrt(values[0] * max(values[-1], EPS * values[0]))) or 1.0
