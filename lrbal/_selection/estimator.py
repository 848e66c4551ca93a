"""The best linear estimate of the state from one set of readings.

The state is Z a, for independent numbers a of unit variance, plus a rest that the sensors do not share. With the
chosen rows X of C Z and their noise S, everything follows from the QR factorisation of [X*; S], where nothing cancels.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._balancing.whole_gramian import Prior
from lrbal._base import Array, InputError, warn
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout

# No reading is taken to be more precise than these shares of its own RMS and of the largest, as the gramian is not.
_OWN_ROUNDING, _LARGEST_ROUNDING = 1e-7, 1e-9
_HARDLY_BETTER = 0.85  # than no sensors, as a share of the state's RMS; the figure is known to about 15%


def stored_prior(plant: ReducedPlant, among: str) -> Prior | None:
    """From what a balancing holds: exact if nothing was discarded, and else with a few samples of that."""
    states, candidates = (plant.sides.direct.readings[kind] for kind in ("states", among))
    if plant.output is None:
        return None
    rests = [
        np.zeros(found.layout.local) if found.discarded is None else tall.row_squares(found.discarded)
        for found in (states, candidates)
    ]
    prior = Prior(states.factor, candidates.factor, plant.output.gram, rests[0], rests[1], plant.output.discarded)
    if states.fed is None or candidates.fed is None or plant.output.fed is None:
        return prior
    return prior.with_inputs(states.fed, candidates.fed, plant.output.fed)


def disturbance(readings: Array, noise: Array, layout: Layout, rest: Array | float = 0.0) -> Array:
    """The standard deviation of what each candidate reads beside its `readings` of Z a. Collective."""
    variances = tall.row_squares(readings)
    largest = layout.comm.max(variances.max(initial=0)) or 1
    rounding = _OWN_ROUNDING**2 * variances + _LARGEST_ROUNDING**2 * largest
    return np.sqrt(noise**2 + rest + rounding)


def split_by(rows: Array) -> tuple[Array, Array, Array]:
    """For rows with unit noise: what each adds to the ones before it, a root of what is left of a, and R."""
    count, size = rows.shape
    Q, R = la.qr(np.vstack([rows.conj().T, np.eye(count)]))
    return Q[:size, :count], Q[:size, count:], R[:count]


@dataclass(frozen=True, eq=False)
class Estimator:
    """`errors` are shares of the RMS of the output, with the first 1, 2, … places."""

    errors: Array
    states: Array  # Z
    gain: Array  # from the readings to a
    unknown: Array  # a root of the covariance that is left of a
    rest: Array  # its variance at each state
    rest_share: float  # of the output's variance

    @classmethod
    def of(cls, prior: Prior, noise: Array, layout: Layout, indices: Array, ends: Array) -> "Estimator":
        """For the candidates `indices`, of which the first 1, 2, … places have `ends`. Collective."""
        sizes = layout.fetch(disturbance(prior.readings, noise, layout, prior.rest_in_readings), indices)
        rows = layout.fetch(prior.readings, indices) / sizes[:, None]
        total = prior.energy.trace().real + prior.rest_energy
        if not total > 0:
            raise InputError("the output is zero whatever the inputs do, so there is nothing to estimate; check C.")

        def solve() -> tuple[Array, Array, Array]:
            news, unknown, R = split_by(rows)
            explained = tall.column_products(news, prior.energy @ news)
            left = np.vdot(unknown, prior.energy @ unknown).real + prior.rest_energy
            with_first = left + np.r_[np.cumsum(explained[::-1])[::-1], 0]
            gain = la.solve_triangular(R, news.conj().T).conj().T / sizes
            return np.sqrt(np.clip(with_first[ends] / total, 0, 1)), gain, unknown

        errors, gain, unknown = layout.comm.decide(solve)
        return cls(errors, prior.states, gain, unknown, prior.rest_at_states, prior.rest_energy / total)

    def estimate(self, readings: Array) -> Array:
        return self.states @ (self.gain @ readings)

    def uncertainty(self) -> Array:
        """The standard deviation of its error, at this rank's states."""
        variances = self.rest.copy()
        for rows in tall.chunks(*self.states.shape):
            variances[rows] += tall.row_squares(self.states[rows] @ self.unknown)
        return np.sqrt(variances)


def interpolation_error(plant: ReducedPlant, among: str, indices: Array) -> float:
    """The RMS error of Ψ (Ĉ Ψ)⁺ y on the states that P describes, over their own RMS, roughly. Collective."""
    states, candidates = (plant.sides.direct.readings[kind] for kind in ("states", among))
    inverse = np.linalg.pinv(candidates.layout.fetch(candidates.modes, indices))
    counted = (
        np.ones(states.layout.local, bool) if states.catalogue.on_request is None else ~states.catalogue.on_request
    )
    sums = np.zeros(2)
    for whole, read in ((states.factor, candidates.factor), (states.discarded, candidates.discarded)):
        if whole is None or read is None:
            continue
        coefficients = inverse @ candidates.layout.fetch(read, indices)
        for rows in tall.chunks(*whole.shape):
            errors = whole[rows] - states.modes[rows] @ coefficients
            sums += [tall.row_squares(X) @ counted[rows] for X in (errors, whole[rows])]
    error, size = states.layout.comm.sum(sums)
    return float(np.sqrt(error / size)) if size else 0.0


def warn_if_hardly_better(interpolation_error: float | None) -> None:
    if interpolation_error is not None and interpolation_error > _HARDLY_BETTER:
        warn(
            f"the modes hold too little of the state to reconstruct it: interpolating in them errs by about "
            f"{interpolation_error:.0%} of its RMS, where guessing its mean errs by 100%. To estimate the state, "
            "give the sensors' `noise`, which may be 0, and use estimate."
        )
