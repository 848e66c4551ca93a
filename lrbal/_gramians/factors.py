"""What every method gives: factors of both gramians, and the SVD of L* E Z that balances them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbal._backends.operators import Operator
from lrbal._base import Array
from lrbal._model.dynamics import Dynamics
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

# Hankel singular values below this share of the largest are rounding errors.
NOISE = 1e-13
WATCHED = 1e-4  # HSVs above this share of the largest are accurate, whether or not they are kept
DISCARDED_SAMPLES = 8  # random states that stand for what a truncated factor lacks; they give its size to about 15%
_BLOCK, _BLOCK_ENTRIES = 16, 2**23  # of E Z that are held at a time: the fewest columns, and the usual entries


@dataclass(frozen=True)
class Reduction:
    """The leading modes, with Φ* A Ψ and Φ* E Ψ."""

    modes: Pair[Array]
    A: Array
    E: Array


@dataclass(frozen=True)
class Gramians:
    """Factors (Z, L), and L* E Z = U diag(hsv) V* with `vectors` = (V, U)."""

    factors: Pair[Array]
    hsv: Array
    vectors: Pair[Array]
    complete: bool = True  # whether `hsv` has the whole tail
    history: Sequence[float] = ()  # the method's measure of error, step by step
    is_whole: bool = True  # whether Z Z* is all of P
    discarded: Array | None = None  # if not, samples D for which the mean of D D* is P − Z Z*

    @classmethod
    def of(cls, Z: Array, L: Array, E: Operator) -> "Gramians":
        """Collective."""
        H = np.zeros((L.shape[1], Z.shape[1]), Z.dtype)
        width = max(_BLOCK_ENTRIES // E.rows.size, _BLOCK)
        for start in range(0, Z.shape[1], width):
            block = slice(start, start + width)
            H[:, block] = tall.inner(L, E(Z[:, block]), E.comm)
        return cls.from_hankel(Z, L, E.comm.decide(lambda: tall.small_svd(H)))

    @classmethod
    def from_hankel(cls, Z: Array, L: Array, svd: tuple[Array, Array, Array]) -> "Gramians":
        U, hsv, Vh = svd
        keep = hsv > NOISE * hsv.max(initial=0)
        return cls(Pair(Z, L), hsv[keep], Pair(Vh[keep].conj().T, U[:, keep]))

    def modes(self, count: int, adjoint: bool) -> Array:
        """Ψ = Z V Σ^-½, or Φ = L U Σ^-½."""
        return tall.product(self.factors[adjoint], self.vectors[adjoint][:, :count] / np.sqrt(self.hsv[:count]))

    def reduction(self, count: int, dynamics: Dynamics) -> Reduction:
        """Collective."""
        modes = each_side(lambda adjoint: self.modes(count, adjoint))
        A, E = (tall.inner(modes.adjoint, M(modes.direct), M.comm) for M in (dynamics.pencil.A, dynamics.pencil.E))
        return Reduction(modes, A, E)


class Solution(NamedTuple):
    """What a method returns: the dynamics without their unstable modes, and the gramians of what is left."""

    dynamics: Dynamics
    gramians: Gramians
