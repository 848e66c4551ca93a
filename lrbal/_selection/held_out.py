"""The error on new fields, for sensors that are chosen from samples: cross-validation in blocks.

Each block is held back in turn. The mean, the modes, the sensors and their estimator come from the other samples alone.
Whole fields enter only through their products with each other, so it takes one pass over the data.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._balancing.reduced_plant import SampleSet
from lrbal._balancing.whole_gramian import Prior
from lrbal._base import Array, warn
from lrbal._parallel import tall
from lrbal._selection.allowed import Allowed
from lrbal._selection.estimator import disturbance

# Of so many sensors, from a prior and the noise of each candidate. Not collective on the ranks of the run.
Chooser = Callable[[Allowed, Prior, Array, int], list[int]]

SAMPLES_A_READING = 5  # with fewer, the error on new fields is larger by more than a fifth
_BLOCKS = 5
_POOL = 3000  # units that the sensors are chosen among. More are drawn from, by the size of their variations
_COLUMNS_A_READING, _SPARE_COLUMNS = 2, 24  # of a fold's prior
_POWER_STEPS = 2
_FEWEST_INDEPENDENT = 20  # samples, in a record that is to show how its fields vary
_CORRELATED = 2  # samples for each independent one; chance gives less


class HeldOut:
    """`rank` modes interpolate the readings; if it is None, the best linear estimate takes their place. Collective."""

    def __init__(
        self, samples: SampleSet, allowed: Allowed, noise: Array, rank: int | None, given: list[int] | None
    ) -> None:
        """The sensors are chosen anew, unless they were `given`."""
        units = allowed.units
        pool = np.array(given or _pool(allowed))
        members = units.members(pool)
        self._samples, self._rank, self._comm, self._is_given = samples, rank, units.layout.comm, bool(given)
        self._values, self._noise = samples.at(samples.reader, members), units.readings.layout.fetch(noise, members)
        self._allowed, self._width = allowed.alone_on(pool, keeps_fixed=not given), units.width

    def errors(self, count: int, choose: Chooser) -> Array | None:
        """With the first 1, 2, … of so many sensors, over the RMS of all samples. None if there are too few."""
        total = len(self._samples.squares)
        folds = list(_folds(total, self._samples.correlation_time))
        if not folds:
            return None
        squares = np.sum(self._comm.in_turns(lambda fold: self._squares(fold, count, choose), folds), axis=0)
        return np.sqrt(np.maximum(squares, 0) / total / (self._samples.squares.sum() / (total - 1)))

    def _squares(self, parts: tuple[Array, Array], count: int, choose: Chooser) -> Array:
        known, held = parts
        fold = _Fold.of(self._samples, known, held)
        values = self._values - self._values[:, known].mean(axis=1, keepdims=True)
        readings = values[:, known] / np.sqrt(len(known) - 1)
        V, prior = fold.prior(readings, max(_COLUMNS_A_READING * count * self._width, self._rank or 0) + _SPARE_COLUMNS)
        allowed = self._allowed(prior.readings[:, : self._rank or count], prior.readings)
        picks = list(range(count)) if self._is_given else choose(allowed, prior, self._noise, count)
        at, ends = allowed.units.members(picks), allowed.units.ends(picks)
        if self._rank is None:
            sizes = disturbance(readings, self._noise, allowed.units.readings.layout)[at]
            Q, R = la.qr(np.vstack([(readings[at] / sizes[:, None]).conj().T, np.eye(len(at))]), mode="economic")
            shapes, innovations = Q[: len(known)], la.solve_triangular(R, np.diag(1 / sizes), trans="C")
            maps = [innovations[:, :end] * (np.arange(len(at)) < end)[:, None] for end in ends]
        else:
            shapes = V[:, : self._rank]
            maps = [np.linalg.pinv(readings[at[:end]] @ shapes) for end in ends]
        squares = fold.squared_errors(shapes, maps, values[np.ix_(at, held)], self._noise[at])
        return np.pad(squares, (0, count - len(squares)), mode="edge")


def warn_if_too_short(samples: SampleSet, readings: int) -> None:
    total, time = len(samples.squares), samples.correlation_time
    if time > _CORRELATED and total / time < max(SAMPLES_A_READING * readings, _FEWEST_INDEPENDENT):
        warn(
            f"the record is too short for its own correlation time: its {total} samples are worth about "
            f"{total / time:.0f} independent ones, so new fields may err even more than the held-out error says. Give "
            "a longer record. If the samples are only sorted, shuffle them."
        )


def _pool(allowed: Allowed) -> list[int]:
    units = allowed.units
    variances = tall.row_squares(units.factor).reshape(-1, units.width).sum(axis=1)
    drawn = units.layout.drawn(
        np.where(allowed.closed, -np.inf, np.log(variances + 1e-300) / 2), _POOL // units.width, 59
    )
    return sorted({*allowed.fixed, *drawn.tolist()})


def _folds(total: int, correlation_time: float) -> Iterator[tuple[Array, Array]]:
    """The known samples and the held ones. Those next to a held block would give it away, so they are neither."""
    if total < 3:
        return
    numbers = np.arange(total)
    for held in np.array_split(numbers, min(_BLOCKS, total)):
        gap = int(min(correlation_time - 1, (len(held) - 1) / 2))
        yield numbers[(numbers < held[0] - gap) | (numbers > held[-1] + gap)], held


@dataclass(frozen=True)
class _Fold:
    """Z is the known samples less their mean, scaled so that Z Z* is their covariance."""

    samples: SampleSet
    known: Array
    held: Array
    squares: Array  # of each sample less that mean

    @classmethod
    def of(cls, samples: SampleSet, known: Array, held: Array) -> "_Fold":
        mean = np.zeros((len(samples.squares), 1))
        mean[known] = 1 / len(known)
        with_mean = samples.gram(mean)[:, 0].real
        return cls(samples, known, held, samples.squares - 2 * with_mean + with_mean[known].mean())

    def products(self, shapes: Array) -> Array:
        """Of every sample, less the mean, with the fields Z · shapes."""
        mixtures = np.zeros((len(self.squares), shapes.shape[1]), shapes.dtype)
        mixtures[self.known] = (shapes - shapes.mean(axis=0)) / np.sqrt(len(self.known) - 1)
        products = self.samples.gram(mixtures)
        return products - products[self.known].mean(axis=0)

    def _energy_times(self, shapes: Array) -> Array:
        """Z* M Z · shapes."""
        return self.products(shapes)[self.known] / np.sqrt(len(self.known) - 1)

    def prior(self, readings: Array, count: int) -> tuple[Array, Prior]:
        """V, and the prior with the factor Z V of about the leading modes, for the given rows of Z."""
        V = np.random.default_rng(60).standard_normal((len(self.known), min(count, len(self.known))))
        for _ in range(_POWER_STEPS):
            V = np.linalg.qr(self._energy_times(V))[0]
        variances, turn = la.eigh(V.conj().T @ self._energy_times(V))
        variances, V = np.maximum(variances[::-1], 0), V @ turn[:, ::-1]
        seen, total = readings @ V, self.squares[self.known].sum() / (len(self.known) - 1)
        rest = np.maximum(tall.row_squares(readings) - tall.row_squares(seen), 0)
        return V, Prior(seen, seen, np.diag(variances), rest, rest, max(total - variances.sum(), 0))

    def squared_errors(self, shapes: Array, maps: list[Array], readings: Array, noise: Array) -> Array:
        """Summed over the held samples, for each estimate Z · shapes · map · (their first readings, with noise)."""
        products, energy = self.products(shapes)[self.held], shapes.conj().T @ self._energy_times(shapes)

        def squared_error(M: Array) -> float:
            amounts, noisy = M @ readings[: M.shape[1]], M * noise[: M.shape[1]]
            shared = np.sum(products.T * amounts).real
            own = np.vdot(amounts, energy @ amounts).real + len(self.held) * np.vdot(noisy, energy @ noisy).real
            return self.squares[self.held].sum() - 2 * shared + own

        return np.array([squared_error(M) for M in maps])
