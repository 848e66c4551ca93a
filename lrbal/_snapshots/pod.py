"""Proper orthogonal decomposition (POD) of the direct runs, whose modes start the adjoint ones (Rowley 2005)."""

import numpy as np

from lrbal._base import Array, InputError
from lrbal._parallel import tall
from lrbal._snapshots.decay import check_decay
from lrbal._snapshots.gram import snapshot_gram
from lrbal._snapshots.leading_svd import GRAM_NOISE, leading_svd
from lrbal._snapshots.stream import Stream


def pod(stream: Stream, count: int | None, energy: float | None) -> tuple[Array, Array]:
    """The leading M-orthonormal POD modes of the direct runs, and the share of energy in each. Collective."""
    data = stream.responses
    gram = snapshot_gram(stream)
    check_decay(data, [gram.squares])
    roots = data.root_weights(False)
    gram = gram.scaled(roots)
    total = gram.diagonal().sum()
    if not total > 0:
        raise InputError(f"{data.runs.direct[0].name} is zero throughout; check the simulation.")

    def wanted(values: Array) -> int:
        return count or int(np.searchsorted(np.cumsum(values) / total, energy or 1)) + 1

    _, values, V = stream.comm.decide(lambda: leading_svd(gram.operator(), wanted, GRAM_NOISE))
    if count and count > len(values):
        raise InputError(f"the responses have only {len(values)} POD modes above rounding; use `modes={len(values)}`.")
    keep = min(wanted(values), len(values))
    stream.require_room(2 * keep)
    modes = stream.combine("pod", [roots[:, None] * V[:, :keep] / np.sqrt(values[:keep])], {})[0]
    # The Gram matrix loses half the digits of the last modes; one more pass restores their orthogonality.
    R = np.linalg.cholesky(tall.inner(modes, data.geometry.weigh(modes), stream.comm)).conj().T
    return modes @ stream.comm.decide(lambda: np.linalg.inv(R)), values[:keep] / total
