"""The Hankel matrix of sampled impulse responses, H = Y* M X with quadrature weights, and its SVD.

This is balanced POD (Willcox and Peraire 2002; Rowley 2005). At even steps H has constant
antidiagonals, so two adjoint snapshots of each run give all of it. Without adjoint runs, and with
the state as the output, H* H follows from X* M X; that is ERA (Juang and Pappa 1985).
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lrbal._base import Array, InputError
from lrbal._pair import SIDES, each_side
from lrbal._snapshots.data_checks import check_pairing, check_step
from lrbal._snapshots.decay import check_decay
from lrbal._snapshots.gram import snapshot_gram
from lrbal._snapshots.leading_svd import GRAM_NOISE, PRODUCT_NOISE, SVD, leading_svd
from lrbal._snapshots.stream import Stream

# The Hankel matrix for every `stride`-th snapshot, weighted.
Hankel = Callable[[int], LinearOperator]

_FEWEST_TO_HALVE = 5  # snapshots, so that every second one still makes a run
_COMPARED = 3  # HSVs, between all snapshots and every second one
_END_WEIGHTS = 4  # the first quadrature weights, which differ from the step


def hankel_svd(stream: Stream, wanted: Callable[[Array], int]) -> SVD:
    """The leading singular triplets, with warnings on the data. U is empty for ERA. Collective."""
    data, comm = stream.responses, stream.comm
    era = not data.runs.adjoint
    if era:
        hankel, squares = _from_gram(stream)
    elif data.step:
        hankel, squares = _from_markov(stream)
    else:
        hankel, squares = _from_products(stream)

    def decompose(stride: int, wanted: Callable[[Array], int]) -> SVD:
        # H* H has the squares of the singular values, and so half their digits.
        power, noise = (0.5, GRAM_NOISE) if era else (1, PRODUCT_NOISE)
        U, values, V = leading_svd(hankel(stride), lambda values: wanted(values**power), noise)
        return U[:0] if era else U, values**power, V

    U, hsv, V = comm.decide(lambda: decompose(1, wanted))
    if not data.dt and len(hsv) and min(run.count for side in data.runs for run in side) >= _FEWEST_TO_HALVE:
        coarse = comm.decide(lambda: decompose(2, lambda _: _COMPARED)[1])
        check_step(data, squares, hsv[: min(_COMPARED, wanted(hsv))], coarse)
    return U, hsv, V


def _from_markov(stream: Stream) -> tuple[Hankel, list[Array]]:
    data, edges, squares = stream.responses, [], []
    for adjoint in SIDES:
        others = data.runs.opposite(adjoint)
        ends = np.column_stack([data.snapshot(run, step) for step in (0, others[0].count - 1) for run in others])
        products, norms = stream.products(f"edges-{int(adjoint)}", data.runs[adjoint], ends)
        edges.append(products.reshape(2, len(others), len(data.runs[adjoint]), -1))
        squares.append(norms)
    check_decay(data, squares)
    # The Markov parameters h[output, input, k], once along each pair of edges of H.
    top, bottom = edges[0]
    left, right = (edge.conj().swapaxes(0, 1) for edge in edges[1])
    markov = np.concatenate([top, right[..., 1:]], axis=2)
    check_pairing(data, markov, np.concatenate([left, bottom[..., 1:]], axis=2))

    def hankel(stride: int) -> LinearOperator:
        h = markov[..., ::stride]
        roots = each_side(lambda adjoint: data.root_weights(adjoint, stride)[:, None])
        size = scipy.fft.next_fast_len(h.shape[2] + 1)

        def apply(X: Array, adjoint: bool) -> Array:
            """A product with a Hankel matrix is a convolution with the reversed vector."""
            kernel = h.conj().transpose(2, 1, 0) if adjoint else h.transpose(2, 0, 1)
            _, runs_out, runs_in = kernel.shape
            X = roots[adjoint] * X.reshape(len(X), -1)
            X = X.reshape(runs_in, -1, X.shape[1]).swapaxes(0, 1)  # time × run × column
            Y = scipy.fft.ifft(scipy.fft.fft(kernel, size, 0) @ scipy.fft.fft(X[::-1], size, 0), axis=0)
            steps = len(roots.opposite(adjoint)) // runs_out
            Y = Y[len(X) - 1 :][:steps].swapaxes(0, 1).reshape(-1, X.shape[2])
            return roots.opposite(adjoint) * (Y if np.iscomplexobj(h) else Y.real)

        forward, backward = (lambda X: apply(X, False)), (lambda X: apply(X, True))
        return LinearOperator((len(roots.adjoint), len(roots.direct)), forward, backward, forward, h.dtype, backward)

    return hankel, squares


def _from_products(stream: Stream) -> tuple[Hankel, list[Array]]:
    data = stream.responses
    H, direct = stream.cross("hankel", data.runs.adjoint, data.runs.direct)
    adjoint = stream.products("norms", data.runs.adjoint, np.empty((stream.states.local, 0)))[1]
    check_decay(data, [direct, adjoint])
    blocks = H.reshape(len(data.runs.adjoint), data.count(True), len(data.runs.direct), data.count(False))
    both = min(blocks.shape[1::2])
    check_pairing(data, blocks[:, 0, :, :both], blocks[:, :both, :, 0].swapaxes(1, 2))

    def hankel(stride: int) -> LinearOperator:
        left, right = data.root_weights(True, stride), data.root_weights(False, stride)
        return aslinearoperator(left[:, None] * blocks[:, ::stride, :, ::stride].reshape(len(left), -1) * right)

    return hankel, [direct, adjoint]


def _from_gram(stream: Stream) -> tuple[Hankel, list[Array]]:
    data = stream.responses
    if not data.step:
        raise InputError("without adjoint runs the snapshots must be at even steps; give `step`, or add `adjoint`.")
    gram = snapshot_gram(stream)
    check_decay(data, [gram.squares])
    blocks = gram.matrix().reshape(2 * (len(data.runs.direct), data.count(False)))

    def normal(stride: int) -> LinearOperator:
        """(H* H)[j, k] = Σ_i w_i G[j + i, k + i], with the responses taken as zero beyond their end."""
        G, roots = blocks[:, ::stride, :, ::stride], data.root_weights(False, stride)
        count, step = G.shape[1], 1 if data.dt else stride * (data.step or 0)
        N = step * G
        for j in reversed(range(count - 1)):
            N[:, j, :, :-1] += N[:, j + 1, :, 1:]
        for i, weight in enumerate(data.quadrature(False, stride)[: min(_END_WEIGHTS, count // 2)]):
            N[:, : count - i, :, : count - i] += (weight - step) * G[:, i:, :, i:]
        return aslinearoperator(roots[:, None] * N.reshape(len(roots), -1) * roots)

    return normal, [gram.squares]
