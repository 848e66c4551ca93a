"""Places from a balancing, with what the sensors explain. Everything here is collective."""

from dataclasses import replace

import numpy as np

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._base import InputError, warn
from lrbal._pair import Pair, each_side
from lrbal._selection.estimator import Estimator, interpolation_error, stored_prior, warn_if_hardly_better
from lrbal._selection.exchange import exchange
from lrbal._selection.least_error import LeastError
from lrbal._selection.noisy_sensors import NoisySensors
from lrbal._selection.places import KINDS, Explained, Placed
from lrbal._selection.request import Choice, Request


def place_in_open_loop(plant: ReducedPlant, request: Request) -> Placed:
    if request.counts.adjoint and not plant.sides.adjoint.modes.shape[1]:
        inputs = plant.sides.adjoint.readings["io"].layout.size
        message = f"without adjoint runs, actuators can only be chosen among the {inputs} inputs that were run"
        if request.counts.adjoint > inputs:
            raise InputError(f"{message}; ask for fewer, or add --adjoint.")
        warn(f"{message}: their indices count the direct runs.")
    noisy = NoisySensors(plant, request) if request.is_noisy else None
    choices = request.choose(plant, exchange if request.refine else None, noisy.choose if noisy else None)
    places = each_side(lambda adjoint: choices[adjoint].places(plant.scales, KINDS[adjoint]))
    sensors = places.direct
    explained = Explained(noisy.estimator, noisy.one_more, True) if noisy and noisy.estimator else None
    if request.counts.direct and plant.covariance:
        explained = explained or _without_noise(plant, request, choices)
        mean = None if plant.mean is None else plant.states.fetch(plant.mean, sensors.indices)
        error = interpolation_error(plant, request.candidates, sensors.indices)
        sensors = replace(sensors, mean=mean, interpolation_error=error)
        if not noisy and _state_is_the_output(plant):
            warn_if_hardly_better(error)
    places = places.replaced(False, sensors)
    return Placed(plant.detached(), plant.unstable, places, request.candidates, None, explained)


def _state_is_the_output(plant: ReducedPlant) -> bool:
    direct = plant.sides.direct
    reads_states = direct.readings["io"].factor is direct.readings["states"].factor
    return reads_states and (plant.model is None or plant.model.ports.direct.layout.size == direct.layout.size)


def _without_noise(plant: ReducedPlant, request: Request, choices: Pair[Choice]) -> Explained | None:
    """From what the balancing holds, at no further solves."""
    prior = stored_prior(plant, request.candidates)
    if prior is None or not prior.energy.trace().real > 0:
        return None
    choice, barred = choices.direct, choices.adjoint.indices() if request.separate else ()
    among = choice.units.candidates
    exact = np.zeros(among.layout.local)
    estimator = Estimator.of(prior, exact, among.layout, choice.indices(), choice.units.ends(choice.picks))
    _, one_more = LeastError(prior, exact, among, request.rules.direct, barred).best_beside(choice.picks)
    return Explained(estimator, one_more, False)
