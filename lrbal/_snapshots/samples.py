"""Any collection of fields as a source: their covariance stands for the gramian (Manohar and others 2018)."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from lrbal._assumptions import noting
from lrbal._backends.operators import Diagonal, Operator
from lrbal._backends.pencil import usual_backend
from lrbal._balancing import candidates
from lrbal._balancing.candidates import Readings
from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.reduced_plant import Covariance, Origin, ReducedPlant, SampleSet, Side
from lrbal._balancing.square_root import phases_of
from lrbal._base import Array, FilePath, InputError, Matrix, MpiComm
from lrbal._facade import Facade
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._parallel.comm import as_comm
from lrbal._parallel.layout import Layout
from lrbal._settings import Order, Settings
from lrbal._snapshots import intake
from lrbal._snapshots.balanced_pod import SPARE_MODES
from lrbal._snapshots.data_gramian import discarded_mixtures, energies, whole_gramian
from lrbal._snapshots.gram import snapshot_gram
from lrbal._snapshots.intake import Runs
from lrbal._snapshots.leading_svd import GRAM_NOISE, leading_svd
from lrbal._snapshots.prepared import Less, Masked, shared
from lrbal._snapshots.responses import Responses
from lrbal._snapshots.stream import Stream, stream_of


class Samples(Facade[Responses]):
    """Fields with no impulse behind them: measurements, a parameter study, or a turbulent flow over time.

    Their mean is removed. Their modes are the shapes that hold most of their variance (POD modes), each scaled by its
    standard deviation. Samples give sensors, but no actuators and no reduced model. Collective.

    data: an array of the shape (samples, …), whose further axes hold the states; or a dict or a path, as for a run of
        `Snapshots`; or a list of those. A file may also hold a single sample.
    fields, weights, coords, comm, mesh: as for `Snapshots`.

    >>> import numpy as np, lrbal
    >>> data = np.random.default_rng(0).standard_normal((50, 4)) * [1, 1, 10, 1]
    >>> samples = lrbal.Samples(data)
    >>> samples
    <Samples: 50 of 4 states>
    >>> lrbal.place(samples, sensors=1).sensors
    array([2])
    """

    def __init__(
        self,
        data: Runs,
        *,
        fields: Sequence[str] | None = None,
        weights: "Matrix | FilePath | None" = None,
        coords: ArrayLike | FilePath | None = None,
        comm: MpiComm | None = None,
        mesh: FilePath | None = None,
    ) -> None:
        ranks = as_comm(comm)
        with noting() as noted:
            with ranks.together():
                given = intake.open_runs("sample array", data, intake.field_names(fields), timed=None)
                if sum(run.count for run in given) < 2 or not given[0].size:
                    raise InputError(
                        "there are fewer than 2 samples; give an array with one in each row, or more files."
                    )
                intake.require_one_grid(given)
            given = [run for run in given if run.count]
            states = Layout.even(given[0].size, ranks)
            for run in given:
                if run.preallocates:
                    intake.require_written(run, states)
            runs = [shared(run, states) for run in given]
            masked = intake.missing_points(runs[0], states)
            if masked is not None:
                runs = [Masked(run, states, masked, strict=True) for run in runs]
            # A mean that is far larger than the variations would take all digits of their products.
            origin = intake.snapshot_of(runs[0], 0, states).copy()
            runs = [Less(run, states, origin) for run in runs]
            geometry = intake.geometry_of(given[0], states, masked, weights, coords, mesh)
        super().__init__(
            Responses(Pair(runs, []), np.empty(0), None, None, geometry, given[0], origin, assumptions=tuple(noted))
        )

    def __repr__(self) -> str:
        return f"<Samples: {sum(run.count for run in self._record.runs.direct)} of {self._record.states.size} states>"


def decompose_samples(data: Responses, order: Order, settings: Settings) -> ReducedPlant:
    """The POD modes, each with the length of its standard deviation. Those take the place of the HSVs. Collective."""
    assert data.origin is not None
    stream = stream_of(data, settings)
    comm, states = stream.comm, stream.states
    with stream.checkpoint.catching_signals():
        gram = snapshot_gram(stream)
        total = len(gram.squares)
        roots = np.full(total, 1 / np.sqrt(total - 1))
        covariance = gram.centred().scaled(roots)
        del gram
        if not covariance.diagonal().sum() > 0:
            raise InputError("all samples are the same, so there is nothing to measure; check `fields`.")

        def wanted(variances: Array) -> int:
            return order.stable(np.sqrt(variances), 0, False) + SPARE_MODES

        _, variances, V = comm.decide(lambda: leading_svd(covariance.operator(), wanted, GRAM_NOISE))
        deviations = np.sqrt(variances)
        count = order.kept(deviations, 0, False)
        V = V[:, : count + SPARE_MODES]
        mixtures = np.hstack([V, discarded_mixtures(V, stream.dtype)])
        coefficients = np.column_stack([(mixtures - mixtures.mean(axis=0)) * roots[:, None], np.full(total, 1 / total)])
        coefficients = coefficients.astype(stream.dtype)
        (combined,) = stream.combine("samples", [coefficients], {})
    factor, discarded, offset = combined[:, : V.shape[1]], combined[:, V.shape[1] : -1], combined[:, -1]
    factor *= phases_of(factor, states)
    modes = np.ascontiguousarray(factor[:, :count])
    sensors = candidates.of_data(data.geometry, factor).read(modes, factor, discarded, overwrite=True)
    actuators = Readings(Catalogue(Layout.even(0, comm)), modes[:0], factor[:0])
    return ReducedPlant(
        hsv=deviations,
        unstable=np.empty(0, complex),
        error_bound=None,
        scales=np.ones(count),
        sides=Pair(Side.with_only(sensors, modes, states), Side.with_only(actuators, modes[:, :0], states)),
        model=None,
        covariance=Covariance(
            energies(data.geometry.weigh, factor, discarded, comm),
            lambda: nullcontext(whole_gramian(stream, data.geometry.weigh, roots, offset)),
            mean=offset + data.origin,
            samples=total,
            sample_set=SampleSet(
                lambda X: (total - 1) * (covariance.operator() @ X),
                (total - 1) * covariance.diagonal(),
                partial(_values_at, stream),
                Diagonal(states),
                comm.decide(lambda: correlation_time(V * deviations[: V.shape[1]], covariance.diagonal().sum())),
            ),
        ),
        origin=Origin("samples", usual_backend(comm), on_mesh=data.geometry.on_mesh),
    )


def correlation_time(series: Array, variance: float) -> float:
    """In samples: the sum of the autocorrelations at all lags within the first at which they vanish.

    `series` has a column for each leading mode. The others, which make up the `variance`, count as uncorrelated.
    """
    power = tall.row_squares(scipy.fft.fft(series, 2 * len(series), axis=0))
    correlations = scipy.fft.ifft(power)[1 : len(series)].real / variance
    return 1 + 2 * float(correlations[: np.argmax(np.r_[correlations, 0] <= 0)].sum())


def _values_at(stream: Stream, reader: Operator, indices: Array) -> Array:
    runs = stream.responses.runs.direct
    values = np.zeros((len(indices), sum(run.count for run in runs)), stream.dtype)
    for _, _, position, chunk in stream.chunks(runs):
        values[:, position : position + len(chunk)] = reader.columns.fetch(reader(chunk.T, True), indices)
    return values
