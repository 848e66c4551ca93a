"""Sensors with noise, from end to end: their choice, and their estimator. Everything here is collective."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.whole_gramian import Prior, WholeGramian
from lrbal._base import Array, InputError, concerning, warn
from lrbal._selection.allowed import Allowed
from lrbal._selection.constraints import noise_levels
from lrbal._selection.estimator import Estimator, stored_prior
from lrbal._selection.held_out import SAMPLES_A_READING, HeldOut, warn_if_too_short
from lrbal._selection.least_error import LeastError, error_bound
from lrbal._selection.places import Choice, Explained
from lrbal._selection.request import FIRST_SENSORS, Request
from lrbal._selection.search import Search
from lrbal._selection.start import pivots
from lrbal._selection.turns import Turns
from lrbal._selection.worst import after_failure, worst_of

# Columns of the prior: for each sensor and beyond; or, up to a limit, as many as have so many entries together.
_COLUMNS_A_SENSOR, _SPARE_COLUMNS, _CHEAP_ENTRIES, _MOST_CHEAP = 2, 12, 3e5, 200
_PRIOR_ERROR = 5e-4  # by which even a prior that is called exact may misjudge an error
_ROUNDING = 1e-9  # of the logarithm of a squared error
_SAMPLING_ERROR, _ALLOWED = 0.25, 0.02  # of the discarded part as a stored result has it; of the error, for that


class _Priors:
    """Of one plant. With its whole gramian they can be made exact for any sensors. Else only the stored one is left."""

    def __init__(self, plant: ReducedPlant, among: str) -> None:
        if len(plant.unstable):
            raise InputError(
                "the system is unstable, so its state has no variance to estimate from one set of readings. Place "
                "the sensors for a Kalman filter: `closed_loop=True` with only `sensors`, and `LQG(V=…)` as the noise."
            )
        if plant.covariance is None:
            raise InputError("this result is a controller's, so it has no gramian of the plant; start from the system.")
        self._plant, self._among, self.covariance = plant, among, plant.covariance
        self._along: tuple[int, Array, Array] | None = None  # how many columns were asked for, Y, and P Y

    def opened(self) -> AbstractContextManager[WholeGramian | None]:
        return nullcontext() if self.covariance.open_whole is None else self.covariance.open_whole()

    def exact_for(self, gramian: WholeGramian | None, indices: Array, sensors: int) -> Prior:
        """With enough columns to choose that many sensors by."""
        plant = self._plant
        if gramian is None:
            prior = stored_prior(plant, self._among)
            if prior is None:
                raise InputError(
                    "the error must count the part of the gramian that was discarded, which is not known here. With "
                    "`band`, add `method='dense'`; in place of a stored result, give the system or the data."
                )
            return prior
        count = max(
            _COLUMNS_A_SENSOR * sensors + _SPARE_COLUMNS, min(int(_CHEAP_ENTRIES / plant.states.size), _MOST_CHEAP)
        )
        if self._along is None or self._along[0] < count:
            factor = plant.sides.direct.readings["states"].factor
            Y = gramian.along(factor, count, factor.dtype)
            self._along = count, Y, gramian.times(Y)
        _, Y, image = self._along
        if len(indices):
            columns = gramian.readers[self._among].take(indices).astype(Y.dtype)
            Y, image = np.hstack([Y, columns]), np.hstack([image, gramian.times(columns)])
        return gramian.prior(self._among, Y, image)

    def warn_if_rough(self, estimator: Estimator, readings: int) -> None:
        covariance, rest, error = self.covariance, estimator.rest_share, estimator.errors[-1]
        is_sampled = covariance.open_whole is None and self._plant.readings(self._among).direct.discarded is not None
        if is_sampled and _SAMPLING_ERROR * rest > 2 * _ALLOWED * error:
            warn(
                f"{rest:.0%} of the output's variance is outside this result's modes, and only "
                "sampled, so the errors and the uncertainty are rough. Start from the system or the data."
            )
        if covariance.samples < SAMPLES_A_READING * readings:
            warn(
                f"the errors are those of the {covariance.samples} samples themselves, which are few for so "
                "many sensors, so new fields will err more. Give more samples, or take fewer sensors."
            )
        elif covariance.sample_set:
            warn_if_too_short(covariance.sample_set, readings)
        elif covariance.mean is not None:
            warn("a stored result has no samples to hold back, so new fields may err more. Start from the samples.")


class _Errors:
    """Of any sensors, by a prior for each plant. The `search` lowers the worst."""

    def __init__(self, allowed: Allowed, priors: Sequence[Prior], noise: Array, failures: int) -> None:
        self._aims, self._failures = [LeastError(allowed.units, prior, noise) for prior in priors], failures
        references = [aim.reference for aim in self._aims]
        self.search = Search(worst_of(self._aims, failures, allowed.units.layout.comm, references), allowed)

    def of_each(self, picks: list[int]) -> Array:
        """Plants × failures."""
        return np.array([[aim.error(left) for left in after_failure(picks, self._failures)] for aim in self._aims])

    def meet(self, target: float, picks: list[int]) -> bool:
        return len(picks) > self._failures and bool(self.of_each(picks).max() <= target)


class NoisySensors:
    """The search for the least error goes to and fro with priors that are made exact for the sensors so far."""

    def __init__(self, plants: Sequence[ReducedPlant], request: Request) -> None:
        self._request, self._cases = request, []
        for number, plant in enumerate(plants):
            with concerning(number, len(plants)):
                self._cases.append(_Priors(plant, request.candidates))
        self._noise = noise_levels(request.noise, plants[0].readings(request.candidates).direct.catalogue)
        self._turns: Turns[WholeGramian | None] = Turns([case.opened for case in self._cases])
        self._priors: list[Prior] = []  # exact for the sensors that were chosen
        self._held_out: list[Array | None] = []  # their errors, for the plants that are samples

    def choose(self, on_each: list[Allowed], most: int) -> Choice:
        """The rules are given on each plant."""
        allowed, target = on_each[0], self._request.target_error
        with self._turns:
            picks = self._fewest(on_each, most, target) if target else self._best(on_each, most)
            self._hold_out(allowed, picks)
            has_samples = any(errors is not None for errors in self._held_out)
            while target and has_samples and self._curve(allowed, picks)[-1] > target and len(picks) < most:
                priors, more = self._priors, self._best(on_each, min(2 * len(picks), most), or_fewer=True)
                if len(more) <= len(picks):
                    self._priors = priors
                    break
                picks = more
                self._hold_out(allowed, picks)
        if target:
            errors = self._curve(allowed, picks)
            if errors.min() > target:
                self._request.report_missed(len(picks), errors[-1])
            else:
                picks = picks[: max(int(np.argmax(errors <= target)) + 1, len(allowed.fixed))]
        return Choice(allowed, picks, picks if self._request.only_pivots and len(on_each) == 1 else None)

    def prepare(self, given: Choice) -> None:
        """For the verdict on sensors that were not chosen here."""
        with self._turns:
            self._make_exact(given.indices(), len(given.picks))
        self._hold_out(given.allowed, given.picks)

    def verdict(self, number: int, choice: Choice) -> tuple[Explained, Array | None]:
        """On one plant. Also gives the errors after each failure, if one is planned for."""
        prior, held_out, picks = self._priors[number], self._held_out[number], choice.picks
        found = explained(choice, prior, self._noise, with_noise=True)
        self._cases[number].warn_if_rough(found.estimator, len(choice.indices()))
        error = found.estimator.errors[-1]
        bound = (1 - _PRIOR_ERROR) * min(error_bound(choice.allowed, prior, self._noise, picks), error)
        found = replace(found, bound=bound, held_out=None if held_out is None else held_out[: len(picks)])
        if not self._request.failures:
            return found, None
        return found, self._errors(choice.allowed, [prior]).of_each(picks)[0]

    def _make_exact(self, indices: Array, sensors: int) -> None:
        self._priors = []  # which makes room
        self._priors = self._turns.each(lambda k, gramian: self._cases[k].exact_for(gramian, indices, sensors))

    def _errors(self, allowed: Allowed, priors: Sequence[Prior] | None = None) -> _Errors:
        return _Errors(allowed, priors or self._priors, self._noise, self._request.failures)

    def _hold_out(self, allowed: Allowed, picks: list[int]) -> None:
        """The sensors are chosen anew for each fold, unless they were given, or serve other plants too."""
        kept = picks if self._request.given is not None or len(self._cases) > 1 else None
        self._held_out = [
            HeldOut(samples, allowed, self._noise, None, kept).errors(len(picks), self._again) if samples else None
            for samples in (case.covariance.sample_set for case in self._cases)
        ]

    def _curve(self, allowed: Allowed, picks: list[int]) -> Array:
        """The errors that a target goes by, with the first 1, 2, … sensors."""
        own = np.array([_estimator(Choice(allowed, picks), prior, self._noise).errors for prior in self._priors])
        expected = np.array([errors if held is None else held for errors, held in zip(own, self._held_out)])
        if self._request.failures:  # a failure is taken to raise the error on new fields as much as on the samples
            errors = self._errors(allowed)
            after = [errors.of_each(picks[: count + 1]).max(axis=1) for count in range(len(picks))]
            expected = expected * np.transpose(after) / np.maximum(own, 1e-300)
            expected[:, 0] = 1
        return expected.max(axis=0)

    def _again(self, allowed: Allowed, prior: Prior, noise: Array, count: int) -> list[int]:
        search = _Errors(allowed, [prior], noise, self._request.failures).search
        return self._picks(search, pivots(allowed, count, or_fewer=True), count)

    def _picks(self, search: Search, start: list[int], count: int) -> list[int]:
        """They are fewer if no more fit."""
        if self._request.only_pivots:
            return start
        return search.from_starts([*search.built_up(count), start], self._request.refine)

    def _best(self, on_each: list[Allowed], count: int, or_fewer: bool = False) -> list[int]:
        """The priors are then exact for them, and by those they are no worse than the pivots."""
        allowed, units = on_each[0], on_each[0].units
        self._make_exact(units.members(allowed.fixed), count)
        search = self._errors(allowed).search
        start = search.best_of([pivots(own, count, or_fewer=True) for own in on_each])
        picks = self._picks(search, start, count)
        del search
        if not or_fewer:
            allowed.require_complete(picks, count, self._request.fewest(False))
        self._make_exact(units.members(list(dict.fromkeys(picks + start))), 0)
        search = self._errors(allowed).search
        is_rival = allowed.budget is not None or len(start) == len(picks)
        if is_rival and search.objective(start) > search.objective(picks) + _ROUNDING:
            return search.most_useful_first(start)
        return picks

    def _fewest(self, on_each: list[Allowed], most: int, target: float) -> list[int]:
        """That meet the target, or else as many as may be. The priors are made exact for the sensors so far."""
        allowed, refine = on_each[0], self._request.refine
        picks, fewest = allowed.fixed, max(len(allowed.fixed), self._request.fewest(False))
        count, may_drop = min(most, max(FIRST_SENSORS, len(picks))), True
        self._make_exact(allowed.units.members(picks), count)
        while True:
            errors, before = self._errors(allowed), len(picks)
            search, is_enough = errors.search, partial(errors.meet, target)
            if self._request.only_pivots:
                picks = search.best_of([pivots(own, count, or_fewer=True) for own in on_each])
            elif picks := search.greedy(picks, count, is_enough):
                if is_enough(picks) or len(picks) == most or (allowed.budget and len(picks) < count):
                    picks = search.at_most(len(picks) if is_enough(picks) else most).from_starts([picks], refine)
                while may_drop and is_enough(picks) and len(picks) > fewest:
                    if not is_enough(fewer := search.at_most(len(picks) - 1).from_starts([picks[:-1]], refine)):
                        break
                    picks = fewer
                may_drop = may_drop and not is_enough(picks)
            if len(picks) < fewest:
                raise allowed.too_few_fit(most, len(picks))
            is_last = len(picks) == most or len(picks) <= before
            count = min(2 * count, most) if len(picks) >= count else count
            self._make_exact(allowed.units.members(picks), 0 if is_enough(picks) else count)
            if is_last or self._errors(allowed).meet(target, picks):
                return picks


def explained(choice: Choice, prior: Prior, noise: Array, with_noise: bool) -> Explained:
    estimator = _estimator(choice, prior, noise)
    aim, picks = LeastError(choice.units, prior, noise), choice.picks
    further = Search(aim, choice.allowed.at_any_price()).best_beside(picks)
    one_more = 0.0 if further is None else max(aim.error(picks) ** 2 - aim.error([*picks, further]) ** 2, 0.0)
    return Explained(estimator, one_more, with_noise)


def _estimator(choice: Choice, prior: Prior, noise: Array) -> Estimator:
    return Estimator.of(prior, noise, choice.units.readings.layout, choice.indices(), choice.ends())
