"""Sensors with noise, from end to end: their choice, and their estimator. Everything here is collective."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.whole_gramian import Prior, WholeGramian
from lrbal._base import Array, InputError, warn
from lrbal._parallel.layout import Layout
from lrbal._selection.allowed import Allowed
from lrbal._selection.constraints import per_candidate
from lrbal._selection.estimator import Estimator, stored_prior
from lrbal._selection.held_out import SAMPLES_A_READING, HeldOut, warn_if_too_short
from lrbal._selection.least_error import LeastError, error_bound
from lrbal._selection.places import Choice, Explained
from lrbal._selection.request import FIRST_SENSORS, Request
from lrbal._selection.search import Search
from lrbal._selection.start import pivots

# Columns of the prior: for each sensor and beyond; or, up to a limit, as many as have so many entries together.
_COLUMNS_A_SENSOR, _SPARE_COLUMNS, _CHEAP_ENTRIES, _MOST_CHEAP = 2, 12, 3e5, 200
_PRIOR_ERROR = 5e-4  # by which even a prior that is called exact may misjudge an error
_ROUNDING = 1e-9  # of the logarithm of a squared error
_SAMPLING_ERROR, _ALLOWED = 0.25, 0.02  # of the discarded part as a stored result has it; of the error, for that


def noise_levels(noise: ArrayLike | None, layout: Layout) -> Array:
    """For this rank's candidates."""
    noise = 0.0 if noise is None else noise
    levels = np.full(layout.local, float(noise)) if isinstance(noise, numbers.Real) else None
    levels = per_candidate("noise", noise, layout) if levels is None else levels
    if layout.comm.any(not np.all((levels >= 0) & (levels < np.inf))):
        raise InputError(
            "the noise is a standard deviation; give a finite number of 0 or more, or one for each candidate."
        )
    return levels


class _Priors:
    """Of a gramian that is at hand, they can be made exact for any sensors. Else there is only the stored one."""

    def __init__(self, plant: ReducedPlant, among: str, gramian: WholeGramian | None) -> None:
        self._plant, self._among, self._gramian = plant, among, gramian
        self._along: tuple[int, Array, Array] | None = None  # how many columns were asked for, Y, and P Y

    def exact_for(self, indices: Array, sensors: int) -> Prior:
        """With enough columns to choose that many sensors by."""
        gramian, plant = self._gramian, self._plant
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


@contextmanager
def _priors(plant: ReducedPlant, among: str) -> Iterator[_Priors]:
    if plant.covariance is None or plant.covariance.open_whole is None:
        yield _Priors(plant, among, None)
        return
    with plant.covariance.open_whole() as gramian:
        yield _Priors(plant, among, gramian)


class NoisySensors:
    """The search for the least error goes to and fro with a prior that is made exact for the sensors so far."""

    def __init__(self, plant: ReducedPlant, request: Request) -> None:
        if len(plant.unstable):
            raise InputError(
                "the system is unstable, so its state has no variance to estimate from one set of readings. Place "
                "the sensors for a Kalman filter: `closed_loop=True` with only `sensors`, and `LQG(V=…)` as the noise."
            )
        if plant.covariance is None:
            raise InputError("this result is a controller's, so it has no gramian of the plant; start from the system.")
        self._plant, self._request = plant, request
        self._covariance = plant.covariance
        self._among = plant.sides.direct.readings[request.candidates]
        self._noise = noise_levels(request.noise, self._among.layout)
        self._prior: Prior | None = None  # exact for the sensors that were chosen
        self._held_out: Array | None = None  # their errors, if they were chosen from samples

    def choose(self, allowed: Allowed, most: int) -> Choice:
        samples, target = self._covariance.sample_set, self._request.target_error
        held_out = HeldOut(samples, allowed, self._noise, None, None) if samples else None
        with _priors(self._plant, self._request.candidates) as priors:
            picks, prior = self._fewest(priors, allowed, most, target) if target else self._best(priors, allowed, most)
            self._held_out = held_out.errors(len(picks), self._picks) if held_out else None
            while target and held_out and self._errors(allowed, picks, prior)[-1] > target and len(picks) < most:
                more, prior_for_more = self._best(priors, allowed, min(2 * len(picks), most), or_fewer=True)
                if len(more) <= len(picks):
                    break
                picks, prior, self._held_out = more, prior_for_more, held_out.errors(len(more), self._picks)
        self._prior = prior
        if target:
            errors = self._errors(allowed, picks, prior)
            if errors.min() > target:
                self._request.report_missed(len(picks), errors[-1])
            else:
                picks = picks[: max(int(np.argmax(errors <= target)) + 1, len(allowed.fixed))]
        return Choice(allowed, picks, picks if self._request.only_pivots else None)

    def verdict(self, choice: Choice) -> Explained:
        prior, held_out, samples = self._prior, self._held_out, self._covariance.sample_set
        indices, count = choice.indices(), len(choice.picks)
        if prior is None:  # they were given
            with _priors(self._plant, self._request.candidates) as priors:
                prior = priors.exact_for(indices, count)
            if samples:
                held_out = HeldOut(samples, choice.allowed, self._noise, None, choice.picks).errors(count, self._picks)
        found = explained(choice, prior, self._noise, with_noise=True)
        rest, error = found.estimator.rest_share, found.estimator.errors[-1]
        is_sampled = self._covariance.open_whole is None and self._among.discarded is not None
        if is_sampled and _SAMPLING_ERROR * rest > 2 * _ALLOWED * error:
            warn(
                f"{rest:.0%} of the output's variance is outside this result's modes, and only "
                "sampled, so the errors and the uncertainty are rough. Start from the system or the data."
            )
        if self._covariance.samples < SAMPLES_A_READING * len(indices):
            warn(
                f"the errors are those of the {self._covariance.samples} samples themselves, which are few for so "
                "many sensors, so new fields will err more. Give more samples, or take fewer sensors."
            )
        elif samples:
            warn_if_too_short(samples, len(indices))
        elif self._covariance.mean is not None:
            warn("a stored result has no samples to hold back, so new fields may err more. Start from the samples.")
        bound = (1 - _PRIOR_ERROR) * min(error_bound(choice.allowed, prior, self._noise, choice.picks), error)
        return replace(found, bound=bound, held_out=None if held_out is None else held_out[:count])

    def _errors(self, allowed: Allowed, picks: list[int], prior: Prior) -> Array:
        """Those that a target goes by."""
        return (
            _estimator(Choice(allowed, picks), prior, self._noise).errors if self._held_out is None else self._held_out
        )

    def _picks(self, allowed: Allowed, prior: Prior, noise: Array, count: int) -> list[int]:
        """The choice for one prior. They are fewer if no more fit."""
        start = pivots(allowed, count, or_fewer=True)
        if self._request.only_pivots:
            return start
        search = Search(LeastError(allowed.units, prior, noise), allowed)
        starts = [search.greedy(allowed.fixed, count), start]
        return search.from_starts([own for own in starts if len(own) == max(map(len, starts))], self._request.refine)

    def _best(self, priors: _Priors, allowed: Allowed, count: int, or_fewer: bool = False) -> tuple[list[int], Prior]:
        """With a prior that is exact for them. By that prior they are no worse than the pivots."""
        units = allowed.units
        picks = self._picks(allowed, priors.exact_for(units.members(allowed.fixed), count), self._noise, count)
        if len(picks) < count and not or_fewer:
            raise allowed.too_few_fit(count, len(picks))
        start = pivots(allowed, len(picks), or_fewer=True)
        prior = priors.exact_for(units.members(list(dict.fromkeys(picks + start))), 0)
        search = Search(LeastError(units, prior, self._noise), allowed)
        if len(start) == len(picks) and search.objective(start) > search.objective(picks) + _ROUNDING:
            picks = search.most_useful_first(start)
        return picks, prior

    def _fewest(self, priors: _Priors, allowed: Allowed, most: int, target: float) -> tuple[list[int], Prior]:
        """That meet the target, or else as many as may be. The prior is made exact for the sensors so far."""
        units, picks = allowed.units, allowed.fixed
        count = min(most, max(FIRST_SENSORS, len(picks)))
        prior, may_drop = priors.exact_for(units.members(picks), count), True
        while True:
            aim, before = LeastError(units, prior, self._noise), len(picks)
            search, is_enough = Search(aim, allowed), partial(_meets, aim, target)
            if self._request.only_pivots:
                picks = pivots(allowed, count, or_fewer=True)
            elif picks := search.greedy(picks, count, is_enough):
                if is_enough(picks) or len(picks) == most:
                    picks = search.from_starts([picks], self._request.refine)
                while may_drop and is_enough(picks) and len(picks) > max(len(allowed.fixed), 1):
                    if not is_enough(fewer := search.from_starts([picks[:-1]], self._request.refine)):
                        break
                    picks = fewer
                may_drop = may_drop and not is_enough(picks)
            else:
                raise allowed.too_few_fit(most, 0)
            is_last = len(picks) in (most, before)
            count = min(2 * count, most) if len(picks) == count else count
            prior = priors.exact_for(units.members(picks), 0 if is_enough(picks) else count)
            if is_last or _meets(LeastError(units, prior, self._noise), target, picks):
                return picks, prior


def explained(choice: Choice, prior: Prior, noise: Array, with_noise: bool) -> Explained:
    estimator = _estimator(choice, prior, noise)
    aim, picks = LeastError(choice.units, prior, noise), choice.picks
    further = Search(aim, choice.allowed).best_beside(picks)
    one_more = 0.0 if further is None else max(aim.error(picks) ** 2 - aim.error([*picks, further]) ** 2, 0.0)
    return Explained(estimator, one_more, with_noise)


def _meets(aim: LeastError, target: float, picks: list[int]) -> bool:
    return aim.error(picks) <= target


def _estimator(choice: Choice, prior: Prior, noise: Array) -> Estimator:
    return Estimator.of(prior, noise, choice.units.readings.layout, choice.indices(), choice.ends())
