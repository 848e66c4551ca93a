"""Places from reduced plants, with what the sensors explain. Everything here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lrbal._assumptions import assume
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.whole_gramian import Prior
from lrbal._base import Array, concerning, warn
from lrbal._pair import SIDES, Pair, each_side
from lrbal._selection.aim import Aim
from lrbal._selection.allowed import Allowed
from lrbal._selection.estimator import interpolation_error, stored_prior, warn_if_hardly_better
from lrbal._selection.every_mode import EveryMode
from lrbal._selection.evidence import logdets_after_failure
from lrbal._selection.held_out import HeldOut, warn_if_too_short
from lrbal._selection.log_det import LogDet
from lrbal._selection.noisy_sensors import NoisySensors, explained
from lrbal._selection.operating_points import with_common_catalogues
from lrbal._selection.places import Choice, Explained, Placed
from lrbal._selection.request import WITHOUT_ADJOINT, Request
from lrbal._selection.search import Search
from lrbal._selection.start import pivots
from lrbal._selection.units import Units
from lrbal._selection.worst import worst_of

AimFor = Callable[[Units], Aim]


class OpenLoop:
    """The aim is `aim`, or else log det. For sensors with noise it is the least error."""

    def __init__(self, plants: Sequence[ReducedPlant], request: Request, aim: AimFor | None = None) -> None:
        if request.counts.adjoint and not all(plant.sides.adjoint.modes.shape[1] for plant in plants):
            inputs = plants[0].readings("io").adjoint.layout.size
            warn(f"{WITHOUT_ADJOINT.format(inputs)}: their indices count the direct runs.")
        self._plants, self._request, self._aim = plants, request, aim
        self._noisy = NoisySensors(plants, request) if request.is_noisy else None
        self._readings = with_common_catalogues(
            [plant.readings(request.candidates) for plant in plants], request.counts
        )

    def search(self) -> Pair[Choice]:
        def sensors(allowed: Allowed, count: int) -> Choice:
            on_each = self._on_each(allowed, False)
            return self._noisy.choose(on_each, count) if self._noisy else self._choose(on_each, count, False)

        return self._request.choose(self._readings.map(lambda each: each[0]), Pair(sensors, self._actuators))

    def _on_each(self, allowed: Allowed, adjoint: bool) -> list[Allowed]:
        others = self._readings[adjoint][1:]
        return [allowed, *(allowed.reading(own) if self._request.counts[adjoint] else allowed for own in others)]

    def _choose(self, on_each: list[Allowed], count: int, adjoint: bool) -> Choice:
        """Pivots know one plant, no failure and no prices. For anything more, a search goes on from them."""
        allowed, request, failures = on_each[0], self._request, 0 if adjoint else self._request.failures
        if len(on_each) == 1 and not failures and not allowed.budget:
            start = allowed.fixed if self._aim else pivots(allowed, count)
            search = Search(self._aim_on(allowed, start), allowed)
            picks = search.greedy(start, count)
            allowed.require_complete(picks, count)
            return Choice(allowed, search.exchange(picks) if request.refine else picks, start)
        if allowed.budget:
            assume(
                f"Log det cannot weigh few good {allowed.kind} against many cheap ones, so the budget buys as many as "
                "it can. To weigh them, give `noise` or `closed_loop=True`; for fewer, ask for fewer."
            )
        starts = [pivots(own, count, or_fewer=True) for own in on_each]
        aims, references = self._against_pivots(on_each, starts, failures)
        search = Search(worst_of(aims, failures, allowed.units.layout.comm, references), allowed)
        picks = search.best_of(starts)
        if not request.only_pivots:
            picks = search.from_starts([picks, *search.built_up(count)], request.refine)
        allowed.require_complete(picks, count, request.fewest(adjoint))
        return Choice(allowed, picks)

    def _aim_on(self, allowed: Allowed, start: list[int]) -> Aim:
        return self._aim(allowed.units) if self._aim else LogDet(allowed.units, start)

    def _against_pivots(
        self, on_each: list[Allowed], starts: list[list[int]], failures: int
    ) -> tuple[list[Aim], list[float]]:
        """The aim on each plant, and what that plant's own pivots reach."""
        aims, comm = list(map(self._aim_on, on_each, starts)), on_each[0].units.layout.comm
        return aims, [worst_of([aim], failures * (len(own) > 1), comm).value(own) for aim, own in zip(aims, starts)]

    def _actuators(self, allowed: Allowed, count: int) -> Choice:
        """Fewer pivots than a structure has vibrations would all serve the strongest."""
        on_each = self._on_each(allowed, True)
        models = [plant.model for plant in self._plants if plant.origin.vibrations and plant.model]
        has_more = len(models) == len(on_each) and any(2 * count < len(model.A) for model in models)
        if self._aim or self._request.only_pivots or not has_more:
            return self._choose(on_each, count, True)
        aims = [EveryMode(own, model.A) for own, model in zip(on_each, models)]
        search = Search(worst_of(aims, 0, allowed.units.layout.comm), allowed)
        return Choice(allowed, search.from_starts([pivots(allowed, count), *search.built_up(count)], is_thorough=True))

    def verdict(self, choices: Pair[Choice]) -> list[Placed]:
        if self._noisy and self._request.given is not None:
            self._noisy.prepare(choices.direct)
        on_each, cases = each_side(lambda side: self._on_each(choices[side].allowed, side)), []
        for number in range(len(self._plants)):
            with concerning(number, len(self._plants)):
                own = each_side(lambda side: replace(choices[side], allowed=on_each[side][number]))
                cases.append(self._placed(number, own))
        return cases

    def worst(self, choices: Pair[Choice], cases: list[Placed]) -> int:
        """By the error, or else by what the log dets of both kinds lose against the plant's own pivots."""
        if self._noisy:
            return int(np.argmax([np.asarray(case.errors)[-1] for case in cases]))
        losses = np.zeros(len(cases))
        for side in (side for side in SIDES if choices[side].picks):
            picks, on_each = choices[side].picks, self._on_each(choices[side].allowed, side)
            starts = [pivots(own, len(picks), or_fewer=True) for own in on_each]
            aims, references = self._against_pivots(on_each, starts, 0)
            losses += np.subtract(references, [aim.value(picks) for aim in aims])
        return int(np.argmax(losses))

    def _placed(self, number: int, choices: Pair[Choice]) -> Placed:
        plant, request, among, chosen = self._plants[number], self._request, self._request.candidates, choices.direct
        found, failure = self._noisy.verdict(number, chosen) if self._noisy else (None, None)
        if request.failures and not self._noisy:
            failure = logdets_after_failure(chosen.units, chosen.picks)
        sensors, actuators = choices.map(lambda choice: choice.places(plant.scales))
        if chosen.picks and plant.covariance:
            found = found or self._without_noise(plant, chosen)
            error = interpolation_error(plant, among, sensors.indices)
            sensors = replace(sensors, mean=self._mean_at(plant, sensors.indices), interpolation_error=error)
            if not self._noisy and _state_is_the_output(plant):
                warn_if_hardly_better(error)
        vibrations = plant.vibrations_at(among, sensors.indices)
        return Placed(
            plant.detached(), plant.unstable, Pair(sensors, actuators), among, None, found, failure, vibrations
        )

    def _mean_at(self, plant: ReducedPlant, sensors: Array) -> Array | None:
        own = self._request.own.direct
        if plant.mean is None or own is None:
            return None if plant.mean is None else plant.states.fetch(plant.mean, sensors)
        return own.reader.columns.fetch(own.reader(plant.mean[:, None], True)[:, 0], sensors)

    def _without_noise(self, plant: ReducedPlant, sensors: Choice) -> Explained | None:
        """From what the reduced plant holds, at no further solves."""
        prior = stored_prior(plant, self._request.candidates)
        if prior is None or not prior.energy.trace().real > 0:
            return None
        noise, samples = np.zeros(len(prior.readings)), plant.covariance and plant.covariance.sample_set
        found = explained(sensors, prior, noise, with_noise=False)
        if not samples:
            return found
        warn_if_too_short(samples, len(sensors.indices()))
        kept = sensors.picks if self._request.given is not None or len(self._plants) > 1 else None
        held_out = HeldOut(samples, sensors.allowed, noise, plant.rank, kept)
        return replace(found, held_out=held_out.errors(len(sensors.picks), self._again))

    def _again(self, allowed: Allowed, _prior: Prior, _noise: Array, count: int) -> list[int]:
        return self._choose([allowed], len(pivots(allowed, count, or_fewer=True)), False).picks


def _state_is_the_output(plant: ReducedPlant) -> bool:
    direct = plant.sides.direct
    reads_states = direct.readings["io"].factor is direct.readings["states"].factor
    return reads_states and (plant.model is None or plant.model.ports.direct.layout.size == direct.layout.size)
