"""Sensors with noise, from end to end: their choice, and their estimator. Everything here is collective."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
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
from lrbal._selection.least_error import LeastError
from lrbal._selection.places import Choice, Explained
from lrbal._selection.request import Request
from lrbal._selection.search import Search

FIRST_SENSORS = 8  # that are looked for, where a target error decides their number
MOST_SENSORS = 128  # and the most, unless the user says
# Columns of the prior: for each sensor and beyond; or, up to a limit, as many as have so many entries together.
_COLUMNS_A_SENSOR, _SPARE_COLUMNS, _CHEAP_ENTRIES, _MOST_CHEAP = 2, 12, 3e5, 200
_SAMPLES_A_READING = 5  # with fewer, the error on new fields is larger by more than a fifth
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

    def choose(self, allowed: Allowed, most: int) -> Choice:
        with _priors(self._plant, self._request.candidates) as priors:
            picks, self._prior = self._search(priors, allowed, most)
        return Choice(allowed, picks)

    def verdict(self, choice: Choice) -> Explained:
        prior, indices = self._prior, choice.indices()
        if prior is None:
            with _priors(self._plant, self._request.candidates) as priors:
                prior = priors.exact_for(indices, len(choice.picks))
        found = explained(choice, prior, self._noise, with_noise=True)
        rest, error = found.estimator.rest_share, found.estimator.errors[-1]
        is_sampled = self._covariance.open_whole is None and self._among.discarded is not None
        if is_sampled and _SAMPLING_ERROR * rest > 2 * _ALLOWED * error:
            warn(
                f"{rest:.0%} of the output's variance is outside this result's modes, and only "
                "sampled, so the errors and the uncertainty are rough. Start from the system or the data."
            )
        if self._covariance.samples < _SAMPLES_A_READING * len(indices):
            warn(
                f"the errors are those of the {self._covariance.samples} samples themselves, which are few for so "
                "many sensors, so new fields will err more. Give more samples, or take fewer sensors."
            )
        return found

    def _search(self, priors: _Priors, allowed: Allowed, most: int) -> tuple[list[int], Prior]:
        units, picks, target = allowed.units, allowed.fixed, self._request.target_error or 0.0
        count = min(most, max(FIRST_SENSORS, len(picks))) if target else most
        prior, may_drop = priors.exact_for(units.members(picks), count), True
        while True:
            aim, before = LeastError(units, prior, self._noise), len(picks)
            search, is_enough = Search(aim, allowed), partial(_meets, aim, target)
            picks = search.greedy(picks, count, is_enough)
            if len(picks) < (1 if target else most):
                raise allowed.too_few_fit(most, len(picks))
            if self._request.refine:
                picks = search.exchange(picks)
                while target and may_drop and len(picks) > max(len(allowed.fixed), 1):
                    if not is_enough(fewer := search.exchange(picks[:-1])):
                        break
                    picks = fewer
                may_drop = may_drop and not is_enough(picks)
            is_last = len(picks) in (most, before)
            count = min(2 * count, most) if len(picks) == count else count
            prior = priors.exact_for(units.members(picks), 0 if is_enough(picks) else count)
            errors = _estimator(Choice(allowed, picks), prior, self._noise).errors
            if target and errors[-1] <= target:
                return picks[: max(int(np.argmax(errors <= target)) + 1, len(allowed.fixed))], prior
            if is_last:
                if target:
                    self._report_missed(len(picks), errors[-1])
                return picks, prior

    def _report_missed(self, count: int, error: float) -> None:
        message = f"{count} sensors leave an error of {error:.3g}, above the target of {self._request.target_error:g}"
        if self._request.is_capped:
            warn(f"{message}; allow more, lower the noise, or raise the target.")
        else:
            raise InputError(f"{message}. Raise the target, lower the noise, or give the most to take with `sensors`.")


def explained(choice: Choice, prior: Prior, noise: Array, with_noise: bool) -> Explained:
    estimator = _estimator(choice, prior, noise)
    aim, picks = LeastError(choice.units, prior, noise), choice.picks
    further = Search(aim, choice.allowed).best_beside(picks)
    one_more = 0.0 if further is None else max(aim.error(picks) ** 2 - aim.error([*picks, further]) ** 2, 0.0)
    return Explained(estimator, one_more, with_noise)


def _meets(aim: LeastError, target: float, picks: list[int]) -> bool:
    return bool(target) and aim.error(picks) <= target


def _estimator(choice: Choice, prior: Prior, noise: Array) -> Estimator:
    return Estimator.of(prior, noise, choice.units.readings.layout, choice.indices(), choice.ends())
