"""The Hankel matrix of sampled impulse responses, H = Y* M X with quadrature weights, and its SVD.

This is balanced POD (Willcox and Peraire 2002; Rowley 2005). At even steps H has constant
antidiagonals, so two adjoint snapshots of each run give all of it. Without adjoint runs, and with
the state as the output, H* H follows from X* M X; that is ERA (Juang and Pappa 1985).
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lrbal._base import Array, InputError, warn
from lrbal._gramians.responses import Responses, Run, Stream
from lrbal._parallel import tall

SVD = tuple[Array, Array, Array]  # U, the singular values, and V

# The Hankel matrix for every `stride`-th snapshot, weighted.
Hankel = Callable[[int], LinearOperator]

_WORTH_A_WARNING = 2e-3


def hankel_svd(stream: Stream, wanted: Callable[[Array], int]) -> SVD:
    """The leading singular triplets, with warnings on the data. U is empty for ERA. Collective."""
    data, comm = stream.responses, stream.comm
    era = not data.runs[1]
    hankel, squares = (_from_gram if era else _from_markov if data.step else _from_products)(stream)

    def decompose(stride: int, wanted: Callable[[Array], int]) -> SVD:
        # H* H has the squares of the singular values, and so half their digits.
        power, noise = (0.5, 1e-14) if era else (1, 1e-12)
        U, values, V = leading_svd(hankel(stride), lambda values: wanted(values**power), noise)
        return U[: 0 if era else None], values**power, V

    U, hsv, V = comm.decide(lambda: decompose(1, wanted))
    _check_decay(data, squares)
    if not data.dt and len(hsv) and min(run.count for side in data.runs for run in side) >= 5:
        coarse = comm.decide(lambda: decompose(2, lambda _: 3)[1])
        _check_step(data, squares, hsv[: min(3, wanted(hsv))], coarse)
    return U, hsv, V


def leading_svd(H: LinearOperator, wanted: Callable[[Array], int], noise: float) -> SVD:
    """Subspace iteration, widened until the wanted triplets, and a few more, have converged."""
    rng, width = np.random.default_rng(22), 24 + min(wanted(np.ones(1)), 200)
    while True:
        width = min(width, *H.shape)
        V = rng.standard_normal((H.shape[1], width))
        image = H @ V
        for _ in range(4):
            basis = np.linalg.qr(image)[0]
            V, values, Uh = tall.small_svd(H.H @ basis)
            U, image = basis @ Uh.conj().T, H @ V
            real = values > noise * values[0]
            good = np.linalg.norm(image - U * values, axis=0) <= 1e-9 * values + 1e-14 * values[0]
            count = min(wanted(values[real]) + 2, int(real.sum()) + 1)
            if width == min(H.shape) or (count <= width and good[:count].all()):
                keep = real & (np.cumprod(good | (np.arange(width) < count) | (width == min(H.shape))) > 0)
                return U[:, keep], values[keep], V[:, keep]
        width *= 2


def _roots(data: Responses, adjoint: bool, stride: int) -> Array:
    return np.tile(np.sqrt(data.quadrature(adjoint, stride)), len(data.runs[adjoint]))


def _from_markov(stream: Stream) -> tuple[Hankel, list[Array]]:
    data, edges, squares = stream.responses, [], []
    for adjoint in (False, True):
        others = data.runs[not adjoint]
        ends = np.column_stack([data.snapshot(run, step) for step in (0, others[0].count - 1) for run in others])
        products, norms = stream.products(f"edges-{int(adjoint)}", data.runs[adjoint], ends)
        edges.append(products.reshape(2, len(others), len(data.runs[adjoint]), -1))
        squares.append(norms)
    # The Markov parameters h[output, input, k], once along each pair of edges of H.
    (top, bottom), (left, right) = edges[0], (edge.conj().swapaxes(0, 1) for edge in edges[1])
    markov = np.concatenate([top, right[..., 1:]], axis=2)
    _check_pairing(data, markov, np.concatenate([left, bottom[..., 1:]], axis=2))

    def hankel(stride: int) -> LinearOperator:
        h, roots = (markov[..., ::stride], [_roots(data, adjoint, stride)[:, None] for adjoint in (False, True)])
        size = scipy.fft.next_fast_len(h.shape[2] + 1)

        def apply(X: Array, adjoint: bool) -> Array:
            """A product with a Hankel matrix is a convolution with the reversed vector."""
            kernel = h.conj().transpose(2, 1, 0) if adjoint else h.transpose(2, 0, 1)
            X = (roots[adjoint] * X.reshape(len(X), -1)).reshape(kernel.shape[2], -1, X.size // len(X)).swapaxes(0, 1)
            Y = scipy.fft.ifft(scipy.fft.fft(kernel, size, 0) @ scipy.fft.fft(X[::-1], size, 0), axis=0)
            Y = Y[len(X) - 1 :][: len(roots[not adjoint]) // kernel.shape[1]].swapaxes(0, 1).reshape(-1, X.shape[2])
            return roots[not adjoint] * (Y if np.iscomplexobj(h) else Y.real)

        forward, backward = (lambda X: apply(X, False)), (lambda X: apply(X, True))
        return LinearOperator((len(roots[1]), len(roots[0])), forward, backward, forward, h.dtype, backward)

    return hankel, squares


def _from_products(stream: Stream) -> tuple[Hankel, list[Array]]:
    data = stream.responses
    H, direct = stream.cross("hankel", data.runs[1], data.runs[0])
    adjoint = stream.products("norms", data.runs[1], np.empty((stream.states.local, 0)))[1]
    blocks = H.reshape(len(data.runs[1]), data.count(True), len(data.runs[0]), data.count(False))
    both = min(blocks.shape[1::2])
    _check_pairing(data, blocks[:, 0, :, :both], blocks[:, :both, :, 0].swapaxes(1, 2))

    def hankel(stride: int) -> LinearOperator:
        left, right = _roots(data, True, stride), _roots(data, False, stride)
        return aslinearoperator(left[:, None] * blocks[:, ::stride, :, ::stride].reshape(len(left), -1) * right)

    return hankel, [direct, adjoint]


def _from_gram(stream: Stream) -> tuple[Hankel, list[Array]]:
    data = stream.responses
    if not data.step:
        raise InputError("without adjoint runs the snapshots must be at even steps; give --step, or add --adjoint.")
    G, squares = stream.cross("gram", data.runs[0], data.runs[0])
    blocks = G.reshape(2 * (len(data.runs[0]), data.count(False)))

    def normal(stride: int) -> LinearOperator:
        """(H* H)[j, k] = Σ_i w_i G[j + i, k + i], with the responses taken as zero beyond their end."""
        G, roots = blocks[:, ::stride, :, ::stride], _roots(data, False, stride)
        count, step = G.shape[1], 1 if data.dt else stride * (data.step or 0)
        N = step * G
        for j in reversed(range(count - 1)):
            N[:, j, :, :-1] += N[:, j + 1, :, 1:]
        for i, weight in enumerate(data.quadrature(False, stride)[: min(4, count // 2)]):
            N[:, : count - i, :, : count - i] += (weight - step) * G[:, i:, :, i:]
        return aslinearoperator(roots[:, None] * N.reshape(len(roots), -1) * roots)

    return normal, [squares]


def pod(stream: Stream, count: int | None, energy: float | None) -> tuple[Array, Array]:
    """The leading M-orthonormal POD modes of the direct runs, and the share of energy in each. Collective."""
    data = stream.responses
    G, squares = stream.cross("gram", data.runs[0], data.runs[0])
    _check_decay(data, [squares])
    roots = _roots(data, False, 1)
    G *= roots[:, None] * roots
    if not (total := np.trace(G).real) > 0:
        raise InputError(f"{data.runs[0][0].name} is zero throughout; check the simulation.")

    def wanted(values: Array) -> int:
        return count or int(np.searchsorted(np.cumsum(values) / total, energy or 1)) + 1

    _, values, V = stream.comm.decide(lambda: leading_svd(aslinearoperator(G), wanted, 1e-14))
    if count and count > len(values):
        raise InputError(f"the responses have only {len(values)} POD modes above rounding; use --modes {len(values)}.")
    keep = min(wanted(values), len(values))
    modes = stream.combine("pod", [roots[:, None] * V[:, :keep] / np.sqrt(values[:keep])], {})[0]
    # The Gram matrix loses half the digits of the last modes; one more pass restores their orthogonality.
    R = np.linalg.cholesky(tall.inner(modes, data.geometry.weigh(modes), stream.comm)).conj().T
    return modes @ stream.comm.decide(lambda: np.linalg.inv(R)), values[:keep] / total


def _each_run(data: Responses, squares: list[Array]) -> list[tuple[Run, Array]]:
    return [pair for runs, side in zip(data.runs, squares) for pair in zip(runs, side.reshape(len(runs), -1))]


def _check_pairing(data: Responses, one: Array, other: Array) -> None:
    """⟨y(0), x(t)⟩ = ⟨y(t), x(0)⟩ holds only for a true adjoint."""
    differences = np.linalg.norm(one - other, axis=2)
    mismatch = np.linalg.norm(differences) / np.max([np.linalg.norm(one), np.linalg.norm(other), 1e-300])
    output, input_ = np.unravel_index(np.argmax(differences), differences.shape)
    names = f"{data.runs[0][input_].name} and {data.runs[1][output].name}"
    if mismatch > 0.05:
        raise InputError(
            f"{names} do not belong together: the outputs that each predicts differ by {mismatch:.0%}. Check that "
            "they come from one system at the same times, both from time 0, and that the adjoint is the one "
            "of the inner product given by --weights."
        )
    if mismatch > _WORTH_A_WARNING:
        warn(
            f"{names} are adjoint only to {mismatch:.1e}, which limits the accuracy; check the weights and the solver."
        )


def _check_decay(data: Responses, squares: list[Array]) -> None:
    runs = []
    for run, energy in _each_run(data, squares):
        times = data.times[: run.count]
        runs.append((run.name, times, np.r_[0, np.cumsum(np.diff(times) * (energy[1:] + energy[:-1]))]))
    warn_undecayed(*max(runs, key=lambda run: _missing_share(*run[1:])))


def _missing_share(times: Array, so_far: Array) -> float:
    """The energy still to come over the energy so far, by extrapolating from the last two fifths."""
    earlier, last = np.diff(np.interp(times[0] + (times[-1] - times[0]) * np.array([0.6, 0.8, 1]), times, so_far))
    if last <= 1e-8 * so_far[-1]:
        return 0.0
    return last**2 / (earlier - last) / so_far[-1] if last < earlier else np.inf


def warn_undecayed(name: str, times: Array, so_far: Array) -> None:
    """`so_far` is the integral of the squared norm up to each time."""
    if (share := _missing_share(times, so_far)) == np.inf:
        warn(
            f"{name} has not decayed, and is not falling, so the error may be of any size. Run longer, or remove "
            "the unstable modes."
        )
    elif share > _WORTH_A_WARNING:
        warn(f"{name} has not decayed: the HSVs are likely to be about {share / (1 + share):.1%} low. Run longer.")


def _check_step(data: Responses, squares: list[Array], fine: Array, coarse: Array) -> None:
    """Every second snapshot gives at least four times the error of them all."""
    fine = fine[fine > 1e-3 * fine.max(initial=0)]
    coarse = np.pad(coarse, (0, len(fine)))[: len(fine)]
    if (error := abs(coarse / fine - 1).max(initial=0) / 3) > 5 * _WORTH_A_WARNING:
        run, _ = max(
            _each_run(data, squares), key=lambda pair: abs(np.diff(pair[1])).max() / max(pair[1].max(), 1e-300)
        )
        warn(
            f"the step is too coarse, most of all in {run.name}: the leading HSVs may be off by {error:.0%} or more. "
            "Save snapshots more often, at least early on (--times)."
        )
