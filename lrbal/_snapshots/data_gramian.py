"""The whole gramian of snapshots, or the whole covariance of samples, by passes over the data. All is collective."""

import numpy as np

from lrbal._backends.operators import Diagonal, Map
from lrbal._balancing.reduced_plant import Output
from lrbal._balancing.whole_gramian import Visit, WholeGramian
from lrbal._base import Array
from lrbal._gramians.factors import DISCARDED_SAMPLES
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._snapshots.responses import Responses
from lrbal._snapshots.stream import Stream


def discarded_mixtures(V: Array, dtype: np.dtype) -> Array:
    """Random columns whose outer products add up to I − V V*, on average."""
    rng = np.random.default_rng(50)
    noise = rng.choice([-1.0, 1.0], (len(V), DISCARDED_SAMPLES)).astype(dtype) / np.sqrt(DISCARDED_SAMPLES)
    return noise - V @ (V.conj().T @ noise)


def output_of(data: Responses, through_adjoint: bool) -> Map:
    """T. The adjoint runs start from the rows of C; without them the output is the whole state."""
    if not through_adjoint:
        return data.geometry.weigh
    C_adjoint = data.geometry.weigh(np.column_stack([data.snapshot(run, 0) for run in data.runs.adjoint]))
    return lambda X: C_adjoint @ tall.inner(C_adjoint, X, data.states.comm)


def energies(output: Map, factor: Array, discarded: Array, comm: Comm) -> Output:
    return Output(
        tall.inner(factor, output(factor), comm), float(tall.inner(discarded, output(discarded), comm).trace().real)
    )


def whole_gramian(stream: Stream, output: Map, roots: Array, mean: Array | None = None) -> WholeGramian:
    """P is the sum of the outer products of the direct snapshots, each less `mean` and times its entry of `roots`."""

    def blocks(visit: Visit) -> None:
        for _, _, position, chunk in stream.chunks(stream.responses.runs.direct):
            centred = chunk if mean is None else chunk - mean
            visit(centred.T * roots[position : position + len(chunk)])

    def times(Y: Array) -> Array:
        image = np.zeros(Y.shape, np.result_type(Y, stream.dtype), order="F")
        blocks(lambda X: tall.subtract_product(image, X, -tall.inner(X, Y, stream.comm)))
        return image

    return WholeGramian(dict.fromkeys(("io", "states"), Diagonal(stream.states)), output, times, blocks)
