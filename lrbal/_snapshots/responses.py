"""Impulse responses on disk or in memory: the record behind `Snapshots`."""

from dataclasses import dataclass

import numpy as np

from lrbal._base import Array, InputError
from lrbal._io.series.run import Run
from lrbal._model.geometry import Geometry
from lrbal._model.sites import Field
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout
from lrbal._storage.identity import Identity, fingerprint, of_entries

_FINGERPRINTED = 5  # snapshots of each run; a checkpoint's identity must cost far less than a pass over the data
_FEWEST_FOR_CUBICS = 8  # times, so that the corrections at the two ends do not overlap


class ArrayRun(Run):
    """Snapshots in memory, along the first axis: whole, or this rank's `rows` of `size`."""

    def __init__(self, name: str, array: Array, size: int | None = None, field: str = "u") -> None:
        shape = array.shape[1:] if size is None else (size,)
        super().__init__(name, len(array), [Field(field, shape)], np.iscomplexobj(array))
        self._array = array.reshape(len(array), int(np.prod(array.shape[1:])))
        self._whole = self.in_blocks = size is None

    def read(self, first: int, rows: slice, out: Array) -> Array:
        values = self._array[first : first + len(out), rows if self._whole else slice(None)]
        return np.ma.filled(values.astype(out.dtype, copy=False), np.nan)


@dataclass(frozen=True, eq=False)
class Responses:
    """Direct and adjoint runs at common times. `step` is set if those are even, and `dt` in discrete time."""

    runs: Pair[list[Run]]
    times: Array
    step: float | None
    dt: float | None
    geometry: Geometry
    form: Run | None = None  # the first direct run as the user gave it, which can write a snapshot like its own
    origin: Array | None = None  # for samples, which have no times: the one that is subtracted from all
    assumptions: tuple[str, ...] = ()  # that were made in reading them

    @property
    def states(self) -> Layout:
        return self.geometry.states

    @property
    def dtype(self) -> np.dtype:
        weights = self.geometry.weights
        is_complex = any(run.is_complex for side in self.runs for run in side) or (weights and weights.is_complex)
        return np.dtype(complex if is_complex else float)

    def count(self, adjoint: bool) -> int:
        return self.runs[adjoint][0].count

    def quadrature(self, adjoint: bool, stride: int = 1) -> Array:
        times = self.times[: self.count(adjoint) : stride]
        return np.ones(len(times)) if self.dt else quadrature(times)

    def root_weights(self, adjoint: bool, stride: int = 1) -> Array:
        """For every snapshot of every run: the factor that makes it a column of the gramian's factor."""
        return np.tile(np.sqrt(self.quadrature(adjoint, stride)), len(self.runs[adjoint]))

    def snapshot(self, run: Run, step: int) -> Array:
        states = self.geometry.states
        with states.comm.together():
            return require_finite(run, step, run.read(step, states.mine, np.empty((1, states.local), self.dtype)))[0]

    def identity(self) -> Identity:
        found: list[object] = [self.times.tolist(), self.dt is None, len(self.runs.direct)]
        for run in self.runs.direct + self.runs.adjoint:
            some = np.column_stack(
                [self.snapshot(run, k) for k in np.linspace(0, run.count - 1, _FINGERPRINTED).astype(int)]
            )
            found.append(of_entries(str(run.count), some, self.geometry.states))
        return Identity(found, [fingerprint(self.geometry.weights)])


def quadrature(times: Array) -> Array:
    """Positive weights of fourth order: from a cubic over each interval, or a line where that cannot be."""
    gaps, intervals = np.diff(times), np.arange(len(times) - 1)
    if len(times) < _FEWEST_FOR_CUBICS:
        return (np.r_[gaps, 0] + np.r_[0, gaps]) / 2
    nodes = np.clip(intervals - 1, 0, len(times) - 4)[:, None] + np.arange(4)
    local = (times[nodes] - times[:-1, None]) / gaps[:, None]
    moments = np.broadcast_to(1 / np.arange(1.0, 5)[:, None], (len(gaps), 4, 1))
    shares = np.linalg.solve(local[:, None] ** np.arange(4)[:, None], moments)[..., 0]
    linear = np.isin(nodes - intervals[:, None], (0, 1)) / 2
    while np.any((weights := np.bincount(nodes.ravel(), (shares * gaps[:, None]).ravel())) <= 0):
        harmful = (weights[nodes] <= 0).any(axis=1)
        shares[harmful] = linear[harmful]
    return weights


def require_finite(run: Run, first: int, chunk: Array, squares: Array | None = None) -> Array:
    bad = ~np.isfinite(tall.row_squares(chunk) if squares is None else squares)
    if bad.any():
        raise InputError(
            f"{run.where(first + int(np.argmax(bad)))} contains NaN or infinity; the simulation may have blown up. "
            "Points without a value must be NaN at every step."
        )
    return chunk
