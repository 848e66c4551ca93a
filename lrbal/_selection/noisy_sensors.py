"""Sensors with noise, from end to end: their choice, and their estimator. Everything here is collective."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.whole_gramian import Prior, WholeGramian
from lrbal._base import Array, InputError, warn
from lrbal._parallel.layout import Layout
from lrbal._selection.constraints import Units, per_candidate
from lrbal._selection.estimator import Estimator, stored_prior
from lrbal._selection.least_error import LeastError
from lrbal._selection.places import require_room_for_fixed, too_few_fit
from lrbal._selection.request import Choice, Request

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
                    "--band, add --method dense; in place of a stored result, give the system or the data."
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

    @property
    def is_sampled(self) -> bool:
        return self._gramian is None and self._plant.sides.direct.readings["states"].discarded is not None


@contextmanager
def _priors(plant: ReducedPlant, among: str) -> Iterator[_Priors]:
    if plant.covariance is None or plant.covariance.open_whole is None:
        yield _Priors(plant, among, None)
        return
    with plant.covariance.open_whole() as gramian:
        yield _Priors(plant, among, gramian)


class NoisySensors:
    """`choose` sets the `estimator`, and what `one_more` place would add to the explained share of the output."""

    def __init__(self, plant: ReducedPlant, request: Request) -> None:
        if len(plant.unstable):
            raise InputError(
                "the system is unstable, so its state has no variance to estimate from one set of readings. Place "
                "the sensors for a Kalman filter: --closed-loop with only --sensors, and --lqg V=… as the noise."
            )
        if plant.covariance is None:
            raise InputError("this result is a controller's, so it has no gramian of the plant; start from the system.")
        self._plant, self._request = plant, request
        self._samples = plant.covariance.samples
        self._among = plant.sides.direct.readings[request.candidates]
        self._noise = noise_levels(request.noise, self._among.layout)
        self.estimator: Estimator | None = None
        self.one_more = 0.0

    def choose(self, units: Units, barred: ArrayLike, given: list[int] | None) -> Choice:
        with _priors(self._plant, self._request.candidates) as priors:
            if given is None:
                picks, prior = self._search(priors, units, barred)
            else:
                picks, prior = given, priors.exact_for(units.members(given), len(given))
        self.estimator = self._estimator(prior, units, picks)
        self.one_more = self._objective(prior, barred).best_beside(picks)[1]
        error = self.estimator.errors[-1]
        if priors.is_sampled and _SAMPLING_ERROR * self.estimator.rest_share > 2 * _ALLOWED * error:
            warn(
                f"{self.estimator.rest_share:.0%} of the output's variance is outside this result's modes, and only "
                "sampled, so the errors and the uncertainty are rough. Start from the system or the data."
            )
        samples = self._samples
        if samples < _SAMPLES_A_READING * len(units.members(picks)):
            warn(
                f"the errors are those of the {samples} samples themselves, which are few for so many sensors, so "
                "new fields will err more. Give more samples, or take fewer sensors."
            )
        return Choice(units, picks, None)

    def _search(self, priors: _Priors, units: Units, barred: ArrayLike) -> tuple[list[int], Prior]:
        request, target = self._request, self._request.target_error or 0.0
        most = request.counts.direct
        require_room_for_fixed(units, most, "sensors")
        count = min(most, max(FIRST_SENSORS, len(units.fixed))) if target else most
        picks, may_drop = list(units.fixed), True
        prior = priors.exact_for(units.members(picks), count)
        while True:
            objective, before = self._objective(prior, barred), len(picks)
            picks = objective.extended(picks, count, target)
            if len(picks) < (1 if target else most):
                raise too_few_fit("sensors", most, len(picks))
            if request.refine:
                picks = objective.exchanged(picks)
                while target and may_drop and len(picks) > max(len(units.fixed), 1):
                    fewer = objective.exchanged(picks[:-1])
                    if objective.error(fewer) > target:
                        break
                    picks = fewer
                may_drop = may_drop and objective.error(picks) > target
            is_last = len(picks) in (most, before)
            count = min(2 * count, most) if len(picks) == count else count
            prior = priors.exact_for(units.members(picks), count if objective.error(picks) > target else 0)
            errors = self._estimator(prior, units, picks).errors
            if target and errors[-1] <= target:
                return picks[: max(int(np.argmax(errors <= target)) + 1, len(units.fixed))], prior
            if is_last:
                if target:
                    self._report_missed(len(picks), errors[-1])
                return picks, prior

    def _report_missed(self, count: int, error: float) -> None:
        message = f"{count} sensors leave an error of {error:.3g}, above the target of {self._request.target_error:g}"
        if self._request.is_capped:
            warn(f"{message}; allow more, lower the noise, or raise the target.")
        else:
            raise InputError(f"{message}. Raise the target, lower the noise, or give the most to take with --sensors.")

    def _objective(self, prior: Prior, barred: ArrayLike) -> LeastError:
        return LeastError(prior, self._noise, self._among, self._request.rules.direct, barred)

    def _estimator(self, prior: Prior, units: Units, picks: list[int]) -> Estimator:
        return Estimator.of(prior, self._noise, self._among.layout, units.members(picks), units.ends(picks))
