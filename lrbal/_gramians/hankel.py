"""The SVD of L* E Z, which is all that square-root balancing needs."""

from dataclasses import dataclass, field

import numpy as np

from lrbal._backends.operators import Operator
from lrbal._base import Array, InputError, require_count, require_positive
from lrbal._parallel import tall

# Hankel singular values below this share of the largest are rounding errors.
NOISE = 1e-13


@dataclass
class Gramians:
    """Factors (Z, L), and L* E Z = U diag(hsv) V* with `vectors` = (V, U)."""

    factors: tuple[Array, Array]
    hsv: Array
    vectors: tuple[Array, Array]
    complete: bool = True  # whether `hsv` has the whole tail
    history: list[float] = field(default_factory=list)  # the method's measure of error, step by step

    @classmethod
    def of(cls, Z: Array, L: Array, E: Operator) -> "Gramians":
        """Collective."""
        H = np.zeros((L.shape[1], Z.shape[1]), Z.dtype)
        for start in range(0, Z.shape[1], 32):
            H[:, start : start + 32] = tall.inner(L, E(Z[:, start : start + 32]), E.comm)
        return cls.from_hankel(Z, L, E.comm.decide(lambda: tall.small_svd(H)))

    @classmethod
    def from_hankel(cls, Z: Array, L: Array, svd: tuple[Array, Array, Array]) -> "Gramians":
        U, hsv, Vh = svd
        keep = hsv > NOISE * hsv.max(initial=0)
        return cls((Z, L), hsv[keep], (Vh[keep].conj().T, U[:, keep]))

    def coefficients(self, count: int, adjoint: bool) -> Array:
        return self.vectors[adjoint][:, :count] / np.sqrt(self.hsv[:count])

    def modes(self, count: int, adjoint: bool) -> Array:
        """Ψ = Z V Σ^-½, or Φ = L U Σ^-½."""
        return self.factors[adjoint] @ self.coefficients(count, adjoint)


@dataclass(frozen=True)
class Order:
    """How many modes are wanted: `rank` with the unstable ones, or enough for a relative `tol`."""

    rank: int | None = None
    tol: float | None = None
    at_least_unstable: bool = False  # a default rank makes room for the unstable modes
    at_most_all: bool = False  # a rank that is only a limit gives way to the numerical rank

    def __post_init__(self) -> None:
        if (self.rank is None) == (self.tol is None):
            raise InputError("give either a rank or a tolerance (--rank R or --tol T), and not both.")
        if self.tol is None:
            require_count("rank", self.rank)
        else:
            require_positive("tol", self.tol)

    def stable(self, hsv: Array, unstable: int, complete: bool = True) -> int:
        """The number of stable modes to keep. It may exceed len(hsv)."""
        if self.rank is None:
            errors = 2 * np.cumsum(hsv[::-1])[::-1] if complete else hsv
            return max(int(np.sum(errors > self.tol * hsv.max(initial=0))), int(unstable == 0))
        if self.rank < unstable and not self.at_least_unstable:
            raise InputError(f"rank {self.rank} cannot hold the {unstable} unstable modes; raise --rank.")
        return max(self.rank - unstable, 0)

    def kept(self, hsv: Array, unstable: int, complete: bool = True) -> int:
        """`stable`, checked against the numerical rank."""
        count = self.stable(hsv, unstable, complete)
        if len(hsv) + unstable == 0:
            raise InputError("no input reaches any output, so all Hankel singular values are zero; check B and C.")
        if count > len(hsv) and not self.at_most_all:
            raise InputError(
                f"rank {count + unstable} is above the numerical rank, {len(hsv) + unstable}: further modes are "
                f"rounding errors. Use --rank {len(hsv) + unstable} or less; there may be more places than modes."
            )
        return min(count, len(hsv))
