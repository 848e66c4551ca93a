"""Places from a reduced plant, with what the sensors explain. Everything here is collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrbal._balancing.candidates import Readings
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.whole_gramian import Prior
from lrbal._base import Array, InputError, warn
from lrbal._pair import Pair
from lrbal._selection.aim import Aim
from lrbal._selection.allowed import Allowed
from lrbal._selection.estimator import interpolation_error, stored_prior, warn_if_hardly_better
from lrbal._selection.every_mode import EveryMode
from lrbal._selection.held_out import HeldOut, warn_if_too_short
from lrbal._selection.log_det import LogDet
from lrbal._selection.noisy_sensors import NoisySensors, explained
from lrbal._selection.places import Choice, Explained, Placed
from lrbal._selection.request import Request
from lrbal._selection.search import Search
from lrbal._selection.start import pivots
from lrbal._selection.units import Units

AimFor = Callable[[Units], Aim]


class OpenLoop:
    """The aim is `aim`, or else log det. For sensors with noise it is the least error."""

    def __init__(self, plant: ReducedPlant, request: Request, aim: AimFor | None = None) -> None:
        if request.counts.adjoint and not plant.sides.adjoint.modes.shape[1]:
            inputs = plant.readings("io").adjoint.layout.size
            message = f"without adjoint runs, actuators can only be chosen among the {inputs} inputs that were run"
            if request.counts.adjoint > inputs:
                raise InputError(f"{message}; ask for fewer, or add `adjoint`.")
            warn(f"{message}: their indices count the direct runs.")
        self.plant, self._request, self._aim = plant, request, aim
        self._noisy = NoisySensors(plant, request) if request.is_noisy else None

    def search(self, candidates: Pair[Readings]) -> Pair[Choice]:
        return self._request.choose(
            candidates, Pair(self._noisy.choose if self._noisy else self._choose, self._actuators)
        )

    def _choose(self, allowed: Allowed, count: int) -> Choice:
        start = allowed.fixed if self._aim else pivots(allowed, count)
        search = Search(self._aim(allowed.units) if self._aim else LogDet(allowed.units, start), allowed)
        picks = search.greedy(start, count)
        if len(picks) < count:
            raise allowed.too_few_fit(count, len(picks))
        return Choice(allowed, search.exchange(picks) if self._request.refine else picks, start)

    def _actuators(self, allowed: Allowed, count: int) -> Choice:
        """Fewer pivots than a structure has vibrations would all serve the strongest."""
        plant, request = self.plant, self._request
        if self._aim or request.only_pivots or not plant.origin.vibrates or not plant.model or 2 * count >= plant.rank:
            return self._choose(allowed, count)
        search = Search(EveryMode(allowed, plant.model.A), allowed)
        starts = [pivots(allowed, count), search.greedy(allowed.fixed, count)]
        return Choice(allowed, search.from_starts([own for own in starts if len(own) == count], is_thorough=True))

    def verdict(self, choices: Pair[Choice]) -> Placed:
        plant, among = self.plant, self._request.candidates
        found = self._noisy.verdict(choices.direct) if self._noisy else None
        sensors, actuators = choices.map(lambda choice: choice.places(plant.scales))
        if choices.direct.picks and plant.covariance:
            found = found or self._without_noise(choices.direct)
            mean = None if plant.mean is None else plant.states.fetch(plant.mean, sensors.indices)
            error = interpolation_error(plant, among, sensors.indices)
            sensors = replace(sensors, mean=mean, interpolation_error=error)
            if not self._noisy and _state_is_the_output(plant):
                warn_if_hardly_better(error)
        return Placed(plant.detached(), plant.unstable, Pair(sensors, actuators), among, None, found)

    def _without_noise(self, sensors: Choice) -> Explained | None:
        """From what the reduced plant holds, at no further solves."""
        prior = stored_prior(self.plant, self._request.candidates)
        if prior is None or not prior.energy.trace().real > 0:
            return None
        noise, samples = np.zeros(len(prior.readings)), self.plant.covariance and self.plant.covariance.sample_set
        found = explained(sensors, prior, noise, with_noise=False)
        if not samples:
            return found
        warn_if_too_short(samples, len(sensors.indices()))
        given = None if self._request.given is None else sensors.picks
        held_out = HeldOut(samples, sensors.allowed, noise, self.plant.rank, given)
        return replace(found, held_out=held_out.errors(len(sensors.picks), self._again))

    def _again(self, allowed: Allowed, _prior: Prior, _noise: Array, count: int) -> list[int]:
        return self._choose(allowed, len(pivots(allowed, count, or_fewer=True))).picks


def _state_is_the_output(plant: ReducedPlant) -> bool:
    direct = plant.sides.direct
    reads_states = direct.readings["io"].factor is direct.readings["states"].factor
    return reads_states and (plant.model is None or plant.model.ports.direct.layout.size == direct.layout.size)
